"""One model, fitted to prepared data. Sweeps, tuning and progress bars are callers of `fit`."""

import contextlib
from collections.abc import Callable, Container
from dataclasses import asdict
from typing import Any

from grabi.base.errors import require
from grabi.config.algorithms import Algorithm
from grabi.config.parts import Fitting
from grabi.serving.metrics import Evaluation
from grabi.serving.model import TrainedModel
from grabi.serving.seen import Seen
from grabi.trainer.algorithms.solvers import SOLVERS
from grabi.trainer.run.checkpoints import Checkpoints
from grabi.trainer.run.loop import Training
from grabi.trainer.run.preparation import Prepared
from grabi.trainer.run.priors import Prior
from grabi.trainer.run.warm_start import warm_start

#: Hears each epoch's record and the number of epochs planned. If it returns True on any rank,
#: training stops there.
OnEpoch = Callable[[dict[str, Any], int], bool | None]


def fit(
    prepared: Prepared,
    algo: Algorithm,
    fitting: Fitting,
    on_epoch: OnEpoch | None = None,
    earlier: TrainedModel | None = None,
    checkpoints: Checkpoints | None = None,
    measured: Container[int] | None = None,
) -> TrainedModel:
    """Collective. `earlier` is a model to start from.

    Validation edges are measured after the epochs in `measured`, or else after all.
    """
    dataset, grid, kernels = prepared.dataset, prepared.grid(algo.dim), prepared.kernels
    held_out = dataset.held_out.get("validation")
    require(
        held_out or not fitting.patience, "patience needs validation edges. Raise data.validation."
    )

    require(algo.takes_features or not prepared.features, f"{algo.name} cannot use features.")

    solver = SOLVERS[algo.name](algo, grid, fitting.seed)
    if earlier:
        warm_start(solver, earlier)
    validation = None
    if held_out:
        validation = Evaluation(
            prepared.shard.graph, held_out, fitting, kernels.scorer, dataset.in_time_order
        )
    seen = Seen(dataset.train, algo)
    priors = {side: Prior(encoded, solver, side) for side, encoded in prepared.encoded.items()}
    training = Training(solver, seen, validation, fitting.patience, priors)
    if checkpoints and checkpoints.last:
        checkpoints.resume(training)
    resumed_from = len(training.records)

    with checkpoints.watching() if checkpoints else contextlib.nullcontext():
        while not training.finished:
            record = training.step(measured)
            stop = on_epoch(record, solver.options.epochs) if on_epoch else False
            training.stopped = bool(grid.world.all_sum(bool(stop)))
            if checkpoints:
                checkpoints.after_epoch(training, prepared.layout)

    model = training.model()
    edges = sum(len(side.adjacency.neighbours) for side in grid.sides) // 2
    mine = {"edges": edges, "bytes_per_epoch": training.bytes_per_epoch}
    model.summary = {
        "algo": {"name": algo.name, **asdict(algo)},
        "data": dataset.facts,
        "layout": prepared.layout,
        "device": kernels.device.type,
        "kernels": kernels.name,
        "epochs": training.records,
        "best_epoch": training.best_epoch,
        "resumed_from_epoch": resumed_from,
        "per_rank": grid.world.all_gather(mine),
        **solver.report(),
    }
    return model
