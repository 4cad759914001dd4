"""The step from prepared data to a model. Sweeps, `tune` and progress bars all call `fit`."""

import contextlib
import pkgutil
from collections.abc import Callable, Container
from typing import Any

from grabi.base.errors import require
from grabi.config.algorithms import Algorithm
from grabi.config.parts import Fitting
from grabi.evaluation.assessment import validate
from grabi.evaluation.held_out import HeldOut
from grabi.models.families.base import Factorization
from grabi.models.seen import Seen
from grabi.models.trained import TrainedModel
from grabi.trainer.grid import Grid
from grabi.trainer.run.checkpoints import Checkpointer
from grabi.trainer.run.loop import Training
from grabi.trainer.run.prepared import Prepared
from grabi.trainer.run.priors import Prior
from grabi.trainer.run.warm_start import warm_start

#: Is called with each epoch's record and the number of epochs planned. If it returns True on any
#: rank, training stops there.
OnEpoch = Callable[[dict[str, Any], int], bool | None]


def fit(
    prepared: Prepared,
    grid: Grid,
    algo: Algorithm,
    fitting: Fitting,
    on_epoch: OnEpoch | None = None,
    earlier: Factorization | None = None,
    checkpointer: Checkpointer | None = None,
    measured: Container[int] | None = None,
) -> TrainedModel:
    """Train one model, perhaps from an `earlier` one. All ranks must call it.

    Validation edges are measured after the epochs in `measured`, or else after all.
    """
    dataset, kernels = prepared.dataset, prepared.kernels
    require(algo.takes_features or not prepared.features, f"{algo.name} cannot use features.")
    seen = Seen(dataset.train, algo.predicts_ratings)
    validator = _validator(prepared, seen, fitting)

    solver = pkgutil.resolve_name(algo.solver)(algo, grid, fitting.seed)
    if earlier:
        warm_start(solver, earlier)
    priors = {side: Prior(encoded, solver, side) for side, encoded in prepared.features.items()}
    training = Training(solver, seen, validator, fitting.patience, priors)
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
        "algo": algo.record(),
        "data": dataset.facts.record(),
        "layout": prepared.layout,
        "device": kernels.device.type,
        "kernels": kernels.name,
        "epochs": training.records,
        "best_epoch": training.best_epoch,
        "resumed_from_epoch": resumed_from,
        "per_rank": grid.world.all_gather(mine),
        **solver.report(),
    }
    return TrainedModel(family, seen, summary)


def _validator(
    prepared: Prepared, seen: Seen, fitting: Fitting
) -> Callable[[Factorization], dict[str, float]] | None:
    dataset = prepared.dataset
    if "validation" not in dataset.held_out:
        require(not fitting.patience, "patience needs validation edges. Raise data.validation.")
        return None
    held_out = HeldOut.of(dataset.held_out["validation"], seen, fitting, dataset.in_time_order)
    return lambda family: validate(TrainedModel(family, seen), held_out, prepared.kernels.scorer)
