"""The step from prepared data to a model. Sweeps, `tune` and progress bars all call `fit`."""

import contextlib
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from typing import Any

from grabi.base.errors import require
from grabi.config.algorithms import Algorithm
from grabi.config.parts import Fitting
from grabi.evaluation.assessment import validate
from grabi.evaluation.held_out import HeldOut
from grabi.models.families import Family
from grabi.models.seen import Seen
from grabi.models.trained import TrainedModel
from grabi.trainer.grid import Grid
from grabi.trainer.run.checkpoints import Checkpointer
from grabi.trainer.run.learner import Learner
from grabi.trainer.run.loop import Training
from grabi.trainer.run.prepared import Prepared
from grabi.trainer.run.warm_start import warm_start

#: Is called with each epoch's record and the number of epochs planned. If it returns True on any
#: rank, training stops there.
OnEpoch = Callable[[dict[str, Any], int], bool | None]


def fit(
    prepared: Prepared,
    grid: Grid,
    algos: Sequence[Algorithm],
    fitting: Fitting,
    on_epoch: OnEpoch | None = None,
    earlier: Family | None = None,
    checkpointer: Checkpointer | None = None,
    measured: Container[int] | None = None,
) -> TrainedModel:
    """Train one model: an algorithm and perhaps a ranker, from any `earlier` model.

    All ranks must call it.

    Validation edges are measured after the epochs in `measured`, or else after all.
    """
    dataset, kernels = prepared.dataset, prepared.kernels
    algo, facts = algos[0], dataset.facts
    require(algo.takes_features or not prepared.features, f"{algo.name} cannot use features.")
    seen = Seen(dataset.train, algo.predicts_ratings, facts.dislike_below)
    validator = _validator(prepared, seen, fitting)

    grid = replace(grid, dislike_below=facts.dislike_below)
    learners = [Learner(one, grid, fitting.seed, seen, prepared.features) for one in algos]
    for learner, vectors in zip(learners, earlier.parts if earlier else (), strict=False):
        if learner.algo.can_start_from(vectors.algo) and learner.algo.dim == vectors.algo.dim:
            warm_start(learner.solver, vectors.unfinished(), announce=learner is learners[0])
    training = Training(learners, validator, fitting.patience)
    if checkpointer:
        checkpointer.resume(training)
    resumed_from = len(training.records)

    with checkpointer.watching() if checkpointer else contextlib.nullcontext():
        while not training.finished:
            record = training.step(measured)
            stop = on_epoch(record, algo.epochs) if on_epoch else False
            training.stopped = bool(grid.world.all_sum(bool(stop)))
            if checkpointer:
                checkpointer.after_epoch(training)

    edges = sum(len(side.adjacency.neighbours) for side in grid.sides) // 2
    family, mine = training.model(), {"edges": edges, "bytes_per_epoch": training.bytes_per_epoch}
    summary = {
        **dict(zip(("algo", "ranker"), (one.record() for one in algos), strict=False)),
        "data": dataset.facts.record(),
        "layout": prepared.layout,
        "device": kernels.device.type,
        "kernels": kernels.name,
        "epochs": training.records,
        "best_epoch": training.best_epoch,
        "resumed_from_epoch": resumed_from,
        "per_rank": grid.world.all_gather(mine),
        **learners[0].solver.report(),
    }
    return TrainedModel(family, seen, summary)


def _validator(
    prepared: Prepared, seen: Seen, fitting: Fitting
) -> Callable[[Family], dict[str, float]] | None:
    dataset = prepared.dataset
    if "validation" not in dataset.held_out:
        require(not fitting.patience, "patience needs validation edges. Raise data.validation.")
        return None
    held_out = HeldOut.of(dataset.held_out["validation"], seen, fitting)
    return lambda family: validate(TrainedModel(family, seen), held_out, prepared.kernels.scorer)
