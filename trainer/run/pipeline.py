"""A whole training job: read, partition, train, save, test. Every rank runs it."""

import contextlib
import signal
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from grabi import report
from grabi.base.errors import GrabiError, Stopped, require
from grabi.base.notices import notify
from grabi.base.sigterm import INTERRUPT, on_signal
from grabi.comm import Group
from grabi.config.algorithms import Algorithm, Auto
from grabi.config.jobs import Train
from grabi.kernels.api import Backend
from grabi.report.samples import sample_recommendations
from grabi.serving.metrics import Evaluation
from grabi.serving.model import TrainedModel
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.folder import FolderWriter
from grabi.storage.output import REPORT, SUMMARY, Output
from grabi.trainer.run.checkpoints import Checkpoints
from grabi.trainer.run.cold import cold_items
from grabi.trainer.run.costs import Stopwatch, costs
from grabi.trainer.run.devices import Devices, computing
from grabi.trainer.run.fit import OnEpoch, fit
from grabi.trainer.run.preparation import Prepared, Preparer
from grabi.trainer.run.warm_start import review


def train(job: Train, preparer: Preparer, on_epoch: OnEpoch | None = None) -> TrainedModel:
    """Without `job.out` nothing is written."""
    with opened(job, preparer.world) as run:
        run.look_back()
        prepared = preparer.prepare(run.job, run.devices, run.clock)
        return run.train(prepared, on_epoch, keep_grid=preparer.remember)


@contextlib.contextmanager
def opened(job: Train, world: Group) -> Iterator["Run"]:
    output = Output(Location.of(job.out), job.overwrite, world, resumable=True) if job.out else None
    with computing(job, world) as devices, output or contextlib.nullcontext():
        yield Run(job, devices, world, output)


class Run:
    """Creating one checks all that can be checked before any work."""

    def __init__(self, job: Train, devices: Devices, world: Group, output: Output | None) -> None:
        self.job, self.devices, self.world, self.output = job, devices, world, output
        self.clock = Stopwatch("read", "partition", "train", "evaluate", "save")
        self.location = output.location if output else None
        self.titles = Titles(job.titles, world, job.data.encoding)
        self.checkpoints: Checkpoints | None = None
        self.earlier: TrainedModel | None = None

    def look_back(self) -> None:
        """Find the checkpoint to resume and the model to start from, which the job then follows."""
        if self.location:
            self.checkpoints = Checkpoints(self.job, self.location, self.world)
            self.job = self.checkpoints.same_layout()
        if self.job.init is not None:
            init = self.job.init
            given = isinstance(init, TrainedModel)
            self.earlier = (
                replace(init) if given else TrainedModel.read(Location.of(init), self.world)
            )
            if isinstance(self.job.algo, Auto):
                self.job = replace(self.job, algo=self.job.algo.following(self.earlier.algo))
        self.devices.job = self.job

    def train(
        self,
        prepared: Prepared,
        on_epoch: OnEpoch | None,
        keep_grid: bool = False,
        more: dict[str, Any] | None = None,
    ) -> TrainedModel:
        """Fit, save and test, in that order, so that no later trouble can cost the model.

        `more` is added to the summary.
        """
        job, clock, dataset = self.job, self.clock, prepared.dataset
        algo = self._algorithm(prepared)
        for side, encoded in prepared.encoded.items():
            encoded.announce(side, self.world)
        if self.earlier:
            review(self.earlier, algo, dataset)

        def fit_on(kernels: Backend) -> tuple[TrainedModel, Backend]:
            ready = prepared if kernels is prepared.kernels else replace(prepared, kernels=kernels)
            with clock("partition"):
                ready.grid(algo.dim)
            with clock("train"):
                return fit(ready, algo, job, on_epoch, self.earlier, self.checkpoints), kernels

        with self._stopping_at(signal.SIGTERM):
            model, kernels = self.devices.within_memory(fit_on, prepared.kernels, dataset.facts)
            with self._stopping_at(signal.SIGINT, signal.SIGHUP, INTERRUPT):
                if not keep_grid:
                    prepared.grids.clear()  # their memory is better spent on what follows
                for side, features in prepared.features.items():
                    model = model.with_ids(side, features)
                model.keys = job.deciding_keys()
                model.summary |= {"metrics": {}, **(more or {})}
                folder = self._save(model)
        if self.checkpoints and self.world.all_sum(self.checkpoints.asked_to_stop.is_set()):
            raise Stopped(f"Stopped before the test. The finished model is in {self.location}.")

        if test := dataset.held_out.get("test"):
            with clock("evaluate"), self._apart_from_the_model("The test"):
                evaluation = Evaluation(model, test, job, kernels.scorer, dataset.in_time_order)
                model.summary |= evaluation.assess(model, dataset.may_repeat)
                if "items" in prepared.encoded:
                    model.summary |= cold_items(model, evaluation, prepared.encoded["items"])
        model.summary |= costs(clock, self.world)
        if folder:
            self._describe(model, folder)
        return model

    @contextlib.contextmanager
    def _stopping_at(self, *signs: int) -> Iterator[None]:
        """With somewhere to save, a signal waits until the work so far is safe."""
        with contextlib.ExitStack() as stack:
            if self.checkpoints:
                for sign in signs:
                    stack.enter_context(on_signal(self.checkpoints.asked_to_stop.set, sign))
            yield

    def _save(self, model: TrainedModel) -> FolderWriter | None:
        if not self.output:
            return None
        with self.clock("save"), self.output.publishing() as folder:
            model.summary |= costs(self.clock, self.world)
            model.write(folder)
        with self._apart_from_the_model(SUMMARY):
            self.output.annotate(SUMMARY, model.summary)
        return folder

    def _describe(self, model: TrainedModel, folder: FolderWriter) -> None:
        assert self.output
        with self._apart_from_the_model(SUMMARY):
            model.write_manifest(folder)
            self.output.annotate(SUMMARY, model.summary)
        if self.job.report:
            with self._apart_from_the_model(REPORT):
                samples = self.titles.joined(sample_recommendations(model))
                self.output.annotate(REPORT, report.render(model.summary, samples))

    @contextlib.contextmanager
    def _apart_from_the_model(self, what: str) -> Iterator[None]:
        """A step that is not worth a trained model. Ranks go on only if all share its failure."""
        try:
            yield
        except Exception as error:
            if type(error) is not GrabiError and self.world.size > 1:
                raise
            cause = str(error) if isinstance(error, GrabiError) else repr(error)
            notify(self.world, f"{what} is missing, but the model is whole. {cause}", warning=True)

    def _algorithm(self, prepared: Prepared) -> Algorithm:
        job, facts = self.job, prepared.dataset.facts
        algo = job.algo.for_data(facts)
        if self.checkpoints:
            self.checkpoints.confirm_data(prepared.digests())
            algo = self.checkpoints.algorithm(facts) or algo
        if (
            isinstance(job.algo, Auto)
            and facts["values"] == "counts"
            and facts["has_values"]
            and algo.task == "ranking"
        ):
            notify(
                self.world,
                "The values look like counts, so the model is ials, which ranks. "
                "If they are ratings to predict, pass algo=als.",
            )
        remedy = "algo=ials or algo.missing=zero" if algo.name == "nmf" else "algo=ials"
        require(
            facts["values"] != "none" or algo.task == "ranking",
            f"The data has no values, so {algo.name} has no ratings to fit. Use {remedy}, or name "
            "the column in data.value.",
        )
        return algo
