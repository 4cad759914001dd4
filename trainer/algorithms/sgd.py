"""Synchronous mini-batch descent on rating ≈ mean + scale·(b_user + b_item + x·y).

Each vertex sums its gradients over a batch and takes one row-wise AdaGrad step, at a rate that
falls linearly over the epochs. No edge sees another's update within a batch, so the result does
not depend on who holds which edge.
"""

import torch
from torch import Tensor

from grabi.partition.hashing import salt
from grabi.trainer.algorithms.base import Solver, edge_sum, ratings_scale
from grabi.trainer.algorithms.options import SGD
from grabi.trainer.grid import Grid, Side
from grabi.trainer.grid.batches import BatchSide, split_into_batches
from grabi.trainer.kernels.types import Factors

BIAS_RATE = 0.005  # a bias's step per edge
BIAS_STEP = 0.4  # and at most this much of its mean error: both ends correct an edge at once
FIRST_SQUARES = 0.3  # AdaGrad's starting sum, which keeps a vertex of few edges from leaping


class SGDSolver(Solver):
    ceiling = 100.0  # the loss starts near 1
    advice = "Lower algo.rate."

    def __init__(self, options: SGD, grid: Grid, seed: int) -> None:
        super().__init__(options, grid, seed)
        self.scale = ratings_scale(grid)
        low, high = (
            end * options.dim**-0.5 for end in ((0, 0.45) if options.nonnegative else (-0.15, 0.15))
        )
        self.factors = {
            side.name: Factors(self.random_vectors(side, low, high), side.zeros())
            for side in grid.sides
        }
        self.squares = {side.name: side.zeros() + FIRST_SQUARES for side in grid.sides}
        targets = self.scale.standardized(grid.users.values)
        self.batches = split_into_batches(grid, targets, options.batches, salt(seed, "batches"))
        self.baseline = edge_sum(grid.users, targets, power=2)

    def epoch(self, number: int) -> float:
        x, y = self.factors["users"], self.factors["items"]
        cost = self.baseline
        rate = self.options.step * (1 - (number - 1) / self.options.epochs)
        for batch in self.batches:
            user_sums, item_sums, share = batch.residual_sums(x, y)
            self._step(batch.users, x, user_sums, self.squares["users"], rate)
            self._step(batch.items, y, item_sums, self.squares["items"], rate)
            cost += share
        return cost / self.grid.edges

    def _step(
        self, side: BatchSide, x: Factors, sums: Factors, squares: Tensor, rate: float
    ) -> None:
        """The penalty divides rather than subtracts, which is stable for any step."""
        assert x.biases is not None and sums.biases is not None
        options, rows, counts = self.options, side.masters_rows, side.counts
        gradients = Factors(sums.vectors)
        seen = squares.index_select(0, rows).add_(
            side.row_dots(gradients, gradients), alpha=1 / options.dim
        )
        squares.index_copy_(0, rows, seen)

        steps = seen.rsqrt_().mul_(rate)
        penalties = options.reg * side.shares + options.penalty_per_edge * counts
        kept = (1 + steps * penalties).reciprocal_()
        floor = 0.0 if options.nonnegative else -torch.inf
        side.blend(x.vectors, kept, sums.vectors, steps * kept, floor)

        biases = x.biases.index_select(0, rows)
        steps = (BIAS_STEP / counts).clamp_(max=BIAS_RATE)
        biases.addcmul_(steps, sums.biases).div_(1 + steps * options.bias_reg * side.shares)
        x.biases.index_copy_(0, rows, biases)

    def state(self, side: Side) -> dict[str, Tensor]:
        return super().state(side) | {"squares": self.squares[side.name]}
