"""A whole training job: read, partition, train, evaluate, save. Every rank runs it."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.algorithms import Algorithm, Auto
from grabi.config.jobs import Train
from grabi.data.dataset import Dataset
from grabi.kernels.api import Backend
from grabi.serving.metrics import Evaluation
from grabi.serving.model import TrainedModel
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.output import REPORT, SUMMARY, Output
from grabi.trainer import report
from grabi.trainer.report.samples import sample_recommendations
from grabi.trainer.run.checkpoints import Checkpoints
from grabi.trainer.run.costs import Stopwatch, costs
from grabi.trainer.run.devices import Devices, computing
from grabi.trainer.run.fit import OnEpoch, fit
from grabi.trainer.run.preparation import Prepared, Preparer


def train(job: Train, preparer: Preparer, on_epoch: OnEpoch | None = None) -> TrainedModel:
    """Without `job.out` nothing is written."""
    with opened(job, preparer.world) as run:
        run.look_back()
        prepared = preparer.prepare(run.job, run.devices, run.clock)
        return run.train(prepared, on_epoch, keep_grid=preparer.remember)


@contextlib.contextmanager
def opened(job: Train, world: Group) -> Iterator["Run"]:
    with computing(job, world) as devices:
        yield Run(job, devices, world)


class Run:
    """Creating one checks all that can be checked before any work."""

    def __init__(self, job: Train, devices: Devices, world: Group) -> None:
        self.job, self.devices, self.world = job, devices, world
        self.clock = Stopwatch("read", "partition", "train", "evaluate", "save")
        self.location = Location.of(job.out) if job.out else None
        self.output = self.location and Output(self.location, job.overwrite, world, resumable=True)
        self.titles = Titles(job.titles, world)
        self.checkpoints: Checkpoints | None = None
        self.earlier: TrainedModel | None = None

    def look_back(self) -> None:
        """Find the checkpoint to resume and the model to start from, which the job then follows."""
        if self.location:
            self.checkpoints = Checkpoints(self.job, self.location, self.world)
            self.job = self.checkpoints.same_layout()
        if self.job.init:
            self.earlier = TrainedModel.read(Location.of(self.job.init), self.world, seen=False)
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
        """Fit, test and save. `more` is added to the summary."""
        job, clock, dataset = self.job, self.clock, prepared.dataset
        algo = self._algorithm(dataset)

        def fit_and_test(kernels: Backend) -> TrainedModel:
            ready = replace(prepared, kernels=kernels)
            with clock("partition"):
                ready.grid(algo.dim)
            with clock("train"):
                model = fit(ready, algo, job, on_epoch, self.earlier, self.checkpoints)
            if not keep_grid:
                ready.grids.clear()  # their memory is better spent on what follows
            with clock("evaluate"):
                model.summary["metrics"] = {}
                if test := dataset.held_out.get("test"):
                    evaluation = Evaluation(model, test, job.k, kernels.scorer)
                    model.summary |= evaluation.assess(model, dataset.facts["test_given"])
            return model

        model = self.devices.within_memory(fit_and_test, prepared.kernels, dataset.facts)
        model.summary |= more or {}
        if self.output:
            _save(model, self.output, self.titles if job.report else None, clock)
        else:
            model.summary |= costs(clock, self.world)
        return model

    def _algorithm(self, dataset: Dataset) -> Algorithm:
        job, facts = self.job, dataset.facts
        algo = job.algo.for_data(facts)
        if self.checkpoints:
            self.checkpoints.confirm_data(dataset.digests())
            algo = self.checkpoints.algorithm(facts) or algo
        if isinstance(job.algo, Auto) and facts["has_values"] and algo.task == "ranking":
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


def _save(model: TrainedModel, output: Output, titles: Titles | None, clock: Stopwatch) -> None:
    """The model and its summary, and with `titles` the report."""
    world = model.world
    with output.writing() as location:
        with clock("save"):
            model.write(location)
            samples = titles.joined(sample_recommendations(model)) if titles else None
        model.summary |= costs(clock, world)
        with world.sharing_errors():
            if world.rank == 0:
                (location / SUMMARY).write_json(model.summary)
                if samples is not None:
                    (location / REPORT).write(report.render(model.summary, samples).encode())
