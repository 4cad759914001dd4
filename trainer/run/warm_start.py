"""Starting from an earlier model: known ids keep their vectors, and new ones start afresh."""

from dataclasses import replace

import numpy as np
import torch

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.config.algorithms import Algorithm
from grabi.config.parts import Measuring
from grabi.data.dataset import Dataset
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES
from grabi.evaluation.held_out import HeldOut
from grabi.models.families.base import Factorization
from grabi.models.trained import TrainedModel
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid.tables import from_owners


def check_compatible(earlier: TrainedModel, algo: Algorithm, dataset: Dataset) -> None:
    """Refuse a model that does not fit the job, and say which of its options differ."""
    theirs, world = earlier.algo, dataset.train.group
    require(
        theirs.dim == algo.dim,
        f"init has D = {theirs.dim}, and this job {algo.dim}. Pass algo.dim={theirs.dim}.",
    )
    require(
        algo.can_start_from(theirs),
        f"init was trained by {theirs.name}, whose vectors mean nothing to {algo.name}.",
    )
    before = theirs.values()
    changes = [
        f"algo.{name}={value} (init has {before[name]})"
        for name, value in algo.values().items()
        if name != "epochs" and before.get(name, value) != value
    ]
    if changes:
        notify(world, f"This job has other options than init: {', '.join(changes)}.")


def require_most_ids_stay(earlier: TrainedModel, dataset: Dataset) -> None:
    """For a job that replaces its `init`: a few new rows must not wipe out what the model knew."""
    for side in SIDES:
        known = earlier.side(side).directory
        found = dataset.train.side(side).directory.find(known.ids)
        gone = earlier.world.all_sum(np.count_nonzero(found == UNKNOWN))
        require(
            2 * gone <= len(known),
            f"This job would replace init, and {gone:,} of its {len(known):,} {side} would vanish. "
            "Train on the whole log, or add new rows by `grabi update`, or choose another out.",
        )


def without_learned(dataset: Dataset, earlier: TrainedModel, measuring: Measuring) -> Dataset:
    """Drop the held-out edges that `init` has learned, since they would flatter the metrics."""
    held_out = {}
    for name, graph in dataset.held_out.items():
        learned = HeldOut.of(graph, earlier.seen, measuring).trained_on()
        if count := earlier.world.all_sum(learned.sum()):
            total = graph.total_edges
            notify(
                earlier.world,
                f"Left out {count:,} of the {total:,} {name} edges, which init has learned.",
            )
            graph = graph.only(~learned)
        if graph.total_edges:
            held_out[name] = graph
    return replace(dataset, held_out=held_out)


def warm_start(solver: Solver, earlier: Factorization, announce: bool) -> None:
    """Give the solver the earlier vectors of the ids that both know, in its own scale."""
    ratio = earlier.scale.scale / solver.scale.scale
    shift = (earlier.scale.mean - solver.scale.mean) / solver.scale.scale
    for side in solver.grid.sides:
        numbers = earlier.side(side.name).directory.find(side.directory.ids)
        vectors, biases = earlier.side(side.name).fetch(numbers, "vector", "bias")
        kept = side.world.all_sum((numbers != UNKNOWN).sum())
        new, gone = len(side.directory) - kept, len(earlier.side(side.name).directory) - kept
        if announce:
            counts = f"{new:,} are new and {gone:,} have vanished"
            notify(side.world, f"Starting {kept:,} {side.name} from init; {counts}.")

        known, bias = side.zeros(), side.zeros()
        vector = side.kernels.empty(len(known), len(side.columns.mine))
        from_owners(side, (numbers != UNKNOWN).astype(np.float32), known)
        from_owners(side, vectors * ratio**0.5, vector)
        from_owners(side, biases * ratio + shift / 2, bias)
        solver.adopt(side, known.to(torch.bool), vector, bias)
        for name in {*solver.carried} & earlier.side(side.name).columns.keys():
            (column,) = earlier.side(side.name).fetch(numbers, name)
            from_owners(side, column, solver.tables(side)[name])
