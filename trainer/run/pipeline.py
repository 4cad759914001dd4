"""A whole training job: read → split → cut → fit → finish. Every rank runs it."""

import signal
from dataclasses import dataclass, replace
from typing import Any

from grabi import report
from grabi.base.errors import Stopped
from grabi.base.notices import notify
from grabi.base.sigterm import INTERRUPT
from grabi.config.algorithms import Algorithm
from grabi.config.jobs import Train
from grabi.config.recipe import Recipe
from grabi.evaluation.assessment import assess
from grabi.evaluation.cold import cold_items
from grabi.evaluation.held_out import HeldOut
from grabi.kernels.api import Backend
from grabi.models.files import read_model, write_manifest, write_model
from grabi.models.trained import TrainedModel
from grabi.report.samples import sample_recommendations
from grabi.storage.files import Location
from grabi.storage.folder import FolderWriter
from grabi.storage.output import REPORT, SUMMARY
from grabi.trainer.run.checkpoints import Checkpoint, Checkpointer, identity_of
from grabi.trainer.run.costs import costs
from grabi.trainer.run.fit import OnEpoch, fit
from grabi.trainer.run.prepared import Prepared
from grabi.trainer.run.run import Run, opened
from grabi.trainer.run.sources import Source
from grabi.trainer.run.warm_start import review


@dataclass(frozen=True)
class Start:
    """Where a job starts: the checkpoint to resume, and the model that `init` names.

    `job` has been adapted to both, and `identity` is that of the job as it was given.
    """

    job: Train
    identity: dict[str, Any]
    checkpoint: Checkpoint | None
    earlier: TrainedModel | None


def train(job: Train, source: Source, on_epoch: OnEpoch | None = None) -> TrainedModel:
    """Run a job. Without `job.out` nothing is written."""
    with opened(job, source.world) as run:
        return train_in(run, job, source, on_epoch)


def train_in(
    run: Run, job: Train, source: Source, on_epoch: OnEpoch | None, more: dict | None = None
) -> TrainedModel:
    """Fit, save and test, in that order, so that no later trouble can cost the model.

    `more` is added to the summary.
    """
    start = _start(job, run)
    prepared = source.prepare(start.job, run)
    with run.stopping_safely(signal.SIGTERM):
        model, prepared = _fit(start, prepared, source, run, on_epoch)
        with run.stopping_safely(signal.SIGINT, signal.SIGHUP, INTERRUPT):
            model = _complete(model, start.job, prepared).with_summary(more or {})
            folder = _save(model, run)
    if run.world.all_sum(run.asked_to_stop.is_set()):
        raise Stopped(f"Stopped before the test. The finished model is in {run.location}.")
    model = model.with_summary(_test(model, job, prepared, run))
    model = model.with_summary(costs(run.clock, run.world))
    if folder:
        _describe(model, job, run, folder)
    return model


def _start(job: Train, run: Run) -> Start:
    identity, checkpoint, earlier = identity_of(job), Checkpoint.find(job, run), job.init
    if checkpoint:
        job = checkpoint.same_layout(job)
    if earlier is not None:
        if not isinstance(earlier, TrainedModel):
            earlier = read_model(Location.of(earlier), run.world)
        job = job.replace(algo=job.algo.following(earlier.algo))
    return Start(job, identity, checkpoint, earlier)


def _fit(
    start: Start, prepared: Prepared, source: Source, run: Run, on_epoch: OnEpoch | None
) -> tuple[TrainedModel, Prepared]:
    """Train on the prepared data. That comes back too, with the back end that was used."""
    job, facts = start.job, prepared.dataset.facts
    digests = prepared.digests() if run.output else {}
    checkpoint = start.checkpoint and start.checkpoint.for_data(job, digests)
    algo = checkpoint.algorithm(job, facts) if checkpoint else job.algo.for_data(facts)
    _check(start, algo, prepared)
    about = {"algo": algo.record(), "run": start.identity | digests, "layout": prepared.layout}
    checkpointer = Checkpointer(job, run, about, checkpoint) if run.output else None
    earlier = start.earlier.family if start.earlier else None

    def fit_on(kernels: Backend) -> tuple[TrainedModel, Prepared]:
        ready = replace(prepared, kernels=kernels)
        with run.clock("partition"):
            grid = source.grid(ready, algo.dim)
        with run.clock("train"):
            return fit(ready, grid, algo, job, on_epoch, earlier, checkpointer), ready

    return run.devices.for_job(job).within_memory(fit_on, prepared.kernels, facts)


def _check(start: Start, algo: Algorithm, prepared: Prepared) -> None:
    """Refuse an algorithm that does not suit the data or `init`, and say what the job goes by."""
    facts, world = prepared.dataset.facts, prepared.shard.graph.group
    algo.require_fit_for(facts)
    if algo.name != start.job.algo.name and facts.values == "counts" and facts.has_values:
        notify(
            world,
            f"The values look like counts, so the model is {algo.name}, which ranks. "
            "If they are ratings to predict, pass algo=als.",
        )
    for side, encoded in prepared.features.items():
        encoded.announce(side, world)
    if start.earlier:
        review(start.earlier, algo, prepared.dataset)


def _complete(model: TrainedModel, job: Train, prepared: Prepared) -> TrainedModel:
    """Add the ids that have only features, and the recipe."""
    for side, encoded in prepared.features.items():
        model = model.with_ids(side, encoded.features)
    return replace(model, recipe=Recipe(job.deciding_keys())).with_summary({"metrics": {}})


def _save(model: TrainedModel, run: Run) -> FolderWriter | None:
    if not run.output:
        return None
    with run.clock("save"), run.output.publishing() as folder:
        model = model.with_summary(costs(run.clock, run.world))
        write_model(model, folder)
    with run.dispensable(SUMMARY):
        run.output.annotate(SUMMARY, model.summary)
    return folder


def _test(model: TrainedModel, job: Train, prepared: Prepared, run: Run) -> dict[str, Any]:
    """The test's part of the summary."""
    dataset, scorer = prepared.dataset, prepared.kernels.scorer
    results: dict[str, Any] = {}
    if "test" in dataset.held_out:
        with run.clock("evaluate"), run.dispensable("The test"):
            test = HeldOut.of(dataset.held_out["test"], model.seen, job, dataset.in_time_order)
            results |= assess(model, test, scorer, dataset.may_repeat)
            if "items" in prepared.features:
                results |= cold_items(model, test, scorer, prepared.features["items"].features)
    return results


def _describe(model: TrainedModel, job: Train, run: Run, folder: FolderWriter) -> None:
    assert run.output
    with run.dispensable(SUMMARY):
        write_manifest(model, folder)
        run.output.annotate(SUMMARY, model.summary)
    if job.report:
        with run.dispensable(REPORT):
            samples = run.titles.joined(sample_recommendations(model))
            run.output.annotate(REPORT, report.render(model.summary, samples))
