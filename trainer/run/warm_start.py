"""Starting from an earlier model: known ids keep their vectors, and new ones start afresh."""

import numpy as np
import torch

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.config.algorithms import Algorithm
from grabi.config.parts import Measuring
from grabi.data.dataset import Dataset
from grabi.data.directory import UNKNOWN
from grabi.evaluation.held_out import HeldOut
from grabi.models.families.base import Factorization
from grabi.models.trained import TrainedModel
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid.tables import from_owners


def review(earlier: TrainedModel, algo: Algorithm, dataset: Dataset) -> None:
    """Refuse a model that does not fit the job, and say how it may mislead."""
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
    for name, edges in dataset.held_out.items():
        held_out = HeldOut.of(edges, earlier.seen, Measuring())
        if known := world.all_sum(held_out.are_seen(held_out.edges).sum()):
            notify(
                world,
                f"init was trained on {known:,} of the {edges.total_edges:,} {name} edges, so "
                "their metrics flatter this model.",
                warning=True,
            )


def warm_start(solver: Solver, earlier: Factorization) -> None:
    """Give the solver the earlier vectors of the ids that both know, in its own scale."""
    ratio = earlier.scale.scale / solver.scale.scale
    shift = (earlier.scale.mean - solver.scale.mean) / solver.scale.scale
    for side in solver.grid.sides:
        numbers = earlier.side(side.name).directory.find(side.directory.ids)
        vectors, biases = earlier.side(side.name).fetch(numbers, "vector", "bias")
        kept = side.world.all_sum((numbers != UNKNOWN).sum())
        new, gone = len(side.directory) - kept, len(earlier.side(side.name).directory) - kept
        notify(
            side.world,
            f"Starting {kept:,} {side.name} from init; {new:,} are new and {gone:,} have vanished.",
        )

        known, bias = side.zeros(), side.zeros()
        vector = side.kernels.empty(len(known), len(side.columns.mine))
        from_owners(side, (numbers != UNKNOWN).astype(np.float32), known)
        from_owners(side, vectors * ratio**0.5, vector)
        from_owners(side, biases * ratio + shift / 2, bias)
        solver.adopt(side, known.to(torch.bool), vector, bias)
