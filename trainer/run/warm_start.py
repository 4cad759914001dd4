"""Starting from an earlier model: known ids keep their vectors, and new ones start afresh."""

import numpy as np
import torch

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.config.algorithms import Algorithm
from grabi.config.parts import Measuring
from grabi.data.dataset import Dataset
from grabi.data.directory import UNKNOWN
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.serving.metrics import Evaluation
from grabi.serving.model import TrainedModel
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid.tables import from_owners


def review(earlier: TrainedModel, algo: Algorithm, dataset: Dataset) -> None:
    """Refuse a model that does not fit the job, and say how it may mislead. Its pairs then go."""
    theirs, world = earlier.algo, dataset.train.group
    require(
        theirs.dim == algo.dim,
        f"init has D = {theirs.dim}, and this job {algo.dim}. Pass algo.dim={theirs.dim}.",
    )
    alike = theirs.name == algo.name or (theirs.biased and algo.biased)
    require(alike, f"init was trained by {theirs.name}, whose vectors mean nothing to {algo.name}.")
    changes = [
        f"algo.{name}={value} (init has {getattr(theirs, name)})"
        for name, value in vars(algo).items()
        if name != "epochs" and getattr(theirs, name, value) != value
    ]
    if changes:
        notify(world, f"This job has other options than init: {', '.join(changes)}.")
    for name, edges in dataset.held_out.items():
        if known := Evaluation(earlier, edges, Measuring(), CpuScorer()).repeats(earlier):
            notify(
                world,
                f"init was trained on {known:,} of the {edges.total_edges:,} {name} edges, so "
                "their metrics flatter this model.",
                warning=True,
            )
    earlier.seen = None


def warm_start(solver: Solver, earlier: TrainedModel) -> None:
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
