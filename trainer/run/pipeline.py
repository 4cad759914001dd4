"""A whole training job: read → split → cut → fit → finish. Every rank runs it.

With `refit`, a first model is fitted to be tested, and a second one on all rows to be saved.
"""

import signal
from dataclasses import replace
from typing import Any

from grabi.base.errors import Stopped
from grabi.base.notices import notify, quietly
from grabi.base.sigterm import INTERRUPT
from grabi.config.algorithms import Algorithm
from grabi.config.cuts import Auto
from grabi.config.data import Splitting
from grabi.config.jobs import Train
from grabi.kernels.api import Backend
from grabi.models.trained import TrainedModel
from grabi.trainer.run import finish
from grabi.trainer.run.checkpoints import Checkpointer
from grabi.trainer.run.costs import costs
from grabi.trainer.run.fit import OnEpoch, fit
from grabi.trainer.run.layout import with_layout
from grabi.trainer.run.prepared import Prepared, cut
from grabi.trainer.run.run import Run, open_run
from grabi.trainer.run.sources import Source
from grabi.trainer.run.start import Start
from grabi.trainer.run.warm_start import check_compatible, require_most_ids_stay, without_learned

#: What the summary says of the second training, under `refit`. The rest is of the tested one.
_OF_THE_REFIT = ("data", "epochs", "resumed_from_epoch")


def train(job: Train, source: Source, on_epoch: OnEpoch | None = None) -> TrainedModel:
    """Run a job. Without `job.out` nothing is written."""
    with open_run(job, source.world) as run:
        return train_in(run, job, source, on_epoch)


def train_in(
    run: Run, job: Train, source: Source, on_epoch: OnEpoch | None, more: dict | None = None
) -> TrainedModel:
    """Run a job whose folder is open. `more` is added to the summary.

    The model is saved before any test that follows it, so that a later failure cannot lose it.
    """
    start = Start.of(job, run)
    job = start.job
    if job.holds_out and job.refits(job.data.chooses_test_rows or source.test is not None):
        source = source.holding_rows()
    prepared = _checked_data(start, source.prepare(job, run))
    facts = prepared.dataset.facts
    refits = bool(facts.test_edges or facts.validation_edges) and job.refits(
        bool(facts.test_chosen)
    )

    tested = None
    with run.stopping_safely(signal.SIGTERM):
        if refits:
            tested = start.checkpoint.tested if start.checkpoint else None
            if not tested:
                tested = _tested(start, prepared, source, run, on_epoch, more or {})
                start = replace(start, checkpoint=None)
            start = replace(start, job=_on_all_rows(job, tested, run))
            notify(run.world, "Training again on all rows, for the model to save.")
            joined = prepared.dataset.whole() if job.data.shards or facts.test_given else None
            del prepared  # so that memory never holds two cuts
            with quietly():
                prepared = cut(joined or source.split(start.job, run), start.job, run)
            prepared = prepared.with_features(source.features(job))
        model, prepared = _fit(start, prepared, source, run, on_epoch, tested)
        with run.stopping_safely(signal.SIGINT, signal.SIGHUP, INTERRUPT):
            model = finish.finalize(model, job, prepared).with_summary(more or {})
            model = finish.with_links(model, job, prepared, run)
            model = _with_test_figures(model, tested) if tested else model
            folder = finish.save(model, run)
    if run.world.all_sum(run.asked_to_stop.is_set()):
        raise Stopped(f"Stopped after saving. The finished model is in {run.location}.")
    model = model.with_summary(finish.test(model, job, prepared, run))
    model = model.with_summary(costs(run.clock, run.world))
    if folder:
        finish.describe(model, job, run, folder)
    return model


def _checked_data(start: Start, prepared: Prepared) -> Prepared:
    """Say how the data is read, and keep what `init` has learned out of the held-out edges."""
    dataset, world = prepared.dataset, prepared.shard.graph.group
    if dataset.facts.has_values and "value_kind" not in dataset.data.given:
        notify(world, _meaning_of_values(prepared))
    if advice := start.job.algo.advice(dataset.facts):
        notify(world, advice)
    if start.job.links.are_asked_for and not dataset.facts.span:
        notify(world, "The log has no times, so its links have no order.")
    for side, encoded in prepared.features.items():
        encoded.announce(side, world)
    if not start.earlier:
        return prepared
    check_compatible(start.earlier, start.job.algo.for_data(dataset.facts), dataset)
    if start.replaces_earlier:
        require_most_ids_stay(start.earlier, dataset)
    return replace(prepared, dataset=without_learned(dataset, start.earlier, start.job))


def _meaning_of_values(prepared: Prepared) -> str:
    facts = prepared.dataset.facts
    meaning = {"ones": "clicks", "counts": "amounts, such as counts"}.get(facts.values, "ratings")
    if facts.scale:
        meaning += f" up to {facts.scale[1]:g}; one below {facts.dislike_below:g} is a dislike"
    return f"The values are taken for {meaning}. See data.value_kind."


def _tested(
    start: Start, prepared: Prepared, source: Source, run: Run, on_epoch: OnEpoch | None, more: dict
) -> dict[str, Any]:
    """Train without the held-out edges, and return the summary of that model and its test."""
    if not prepared.dataset.held_out:  # `init` has learned them all
        return {"layout": prepared.layout}
    model, prepared = _fit(start, prepared, source, run, on_epoch, ends_the_job=False)
    model = finish.finalize(model, start.job, prepared).with_summary(more)
    model = finish.with_links(model, start.job, prepared, run)
    return model.summary | finish.test(model, start.job, prepared, run)


def _on_all_rows(job: Train, tested: dict[str, Any], run: Run) -> Train:
    """The job of the refit: nothing is held out, and the layout and the epochs are as tested."""
    if job.patience and "best_epoch" in tested:
        ranker = {"ranker": Algorithm.from_record(tested["ranker"])} if "ranker" in tested else {}
        job = job.replace(algo=job.algo.replace(epochs=tested["best_epoch"]), **ranker)
    filters = {name: getattr(job.data, name) for name in ("min_user", "min_item")}
    whole_log = Splitting(holdout=0, **filters).values() | {"shards": None, "test_path": None}
    data = job.data.replace(**whole_log, keep_times=job.data.needs_times)
    layout: dict[str, Any] = {"partition": Auto()} if job.data.shards else {}
    return with_layout(
        job.replace(data=data, patience=None, **layout), tested["layout"], run.world.size
    )


def _with_test_figures(model: TrainedModel, tested: dict[str, Any]) -> TrainedModel:
    refit = {name: model.summary[name] for name in _OF_THE_REFIT}
    saved = {
        name: model.summary[name] for name in ("algo", "ranker", "links") if name in model.summary
    }
    return model.with_summary(tested | saved | {"refit": refit})


def _fit(
    start: Start,
    prepared: Prepared,
    source: Source,
    run: Run,
    on_epoch: OnEpoch | None,
    tested: dict[str, Any] | None = None,
    ends_the_job: bool = True,
) -> tuple[TrainedModel, Prepared]:
    """Train on the prepared data. That comes back too, with the back end that was used."""
    job, facts = start.job, prepared.dataset.facts
    digests = prepared.digests() if run.output else {}
    checkpoint = start.checkpoint and start.checkpoint.for_data(job, digests)
    algos = checkpoint.algorithms(job, facts) if checkpoint else job.algorithms(facts)
    algos[0].require_fit_for(facts)
    about = dict(zip(("algo", "ranker"), map(Algorithm.record, algos), strict=False))
    about |= {"run": start.identity | digests, "layout": prepared.layout}
    about |= {"tested": tested} if tested else {}
    checkpointer = Checkpointer(job, run, about, checkpoint, ends_the_job) if run.output else None
    earlier = start.earlier.family if start.earlier else None

    def fit_on(kernels: Backend) -> tuple[TrainedModel, Prepared]:
        ready = replace(prepared, kernels=kernels)
        with run.clock("partition"):
            grid = source.grid(ready, algos[0].dim)
        with run.clock("train"):
            return fit(ready, grid, algos, job, on_epoch, earlier, checkpointer), ready

    return run.devices.for_job(job).within_memory(fit_on, prepared.kernels, facts)
