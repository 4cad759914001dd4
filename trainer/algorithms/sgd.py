"""Synchronous mini-batch descent on rating ≈ mean + scale·(b_user + b_item + x·y).

Each vertex sums its gradients over a batch and takes one row-wise AdaGrad step, at a rate that
falls linearly over the epochs. No edge sees another's update within a batch, so the result does
not depend on who holds which edge.
"""

import math

from torch import Tensor

from grabi.config.algorithms import SGD
from grabi.data.hashing import salt
from grabi.kernels.api import Cost
from grabi.kernels.types import Descending, Descent, Factors
from grabi.trainer.algorithms.base import Solver, ratings_scale, squares_sum
from grabi.trainer.grid import Grid, Side
from grabi.trainer.grid.batches import Batch, BatchSide, split_into_batches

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
        self.batches = split_into_batches(
            grid, self.scale.standardized, options.batches, salt(seed, "batches")
        )
        self.baseline = squares_sum(grid.users, self.scale)

    def adopt(self, side: Side, known: Tensor, vectors: Tensor, biases: Tensor) -> None:
        super().adopt(
            side, known, vectors.clamp(min=0) if self.options.nonnegative else vectors, biases
        )

    def epoch(self, number: int) -> Cost:
        options = self.options
        cost: Cost = self.baseline
        rule = Descent(
            rate=options.step * (1 - (number - 1) / options.epochs),
            reg=options.reg,
            reg_per_edge=options.penalty_per_edge,
            floor=0.0 if options.nonnegative else -math.inf,
            bias_rate=BIAS_RATE,
            bias_step=BIAS_STEP,
            bias_reg=options.bias_reg,
        )
        for batch in self.batches:
            pending, share = self._gradients(batch, rule)
            cost += share
            for rows, sums in pending:
                if rows.n_owned:
                    self._step(rows, sums, rule)
        return cost / self.grid.edges

    def _gradients(
        self, batch: Batch, rule: Descent
    ) -> tuple[list[tuple[BatchSide, Factors]], Cost]:
        """The rows that are yet to step, with their Σ error·neighbour, and a share of the cost."""
        x, y = batch.fetch(self.factors)
        if descent := batch.fused_descent:  # it steps the rows that have all their edges here
            sides = (
                Descending(rows.adjacency, rows.terms, rows.n_whole, table, *self._adagrad(rows))
                for rows, table in ((batch.larger, x), (batch.smaller, y))
            )
            *sums, cost = descent.descend(next(sides), next(sides), rule)
            return batch.reduce(sums, after_whole_rows=True), cost
        scores, (targets, weights) = batch.scores(x, y), batch.larger.terms
        errors = targets - weights * scores
        cost = -batch.larger.edge_share((errors + targets) * scores)
        return batch.reduce(batch.weighted_sums(errors, x, y)), cost

    def _adagrad(self, rows: BatchSide) -> tuple[Tensor, Tensor, Tensor]:
        return self.squares[rows.side.name], rows.side.degrees, rows.masses

    def _step(self, rows: BatchSide, sums: Factors, rule: Descent) -> None:
        """The penalty divides rather than subtracts, which is stable for any step."""
        (vectors, biases), squares = self.factors[rows.side.name], self.squares[rows.side.name]
        assert biases is not None and sums.biases is not None
        gradients = Factors(sums.vectors)
        seen = squares.index_select(0, rows.vertices)
        seen.add_(rows.row_dots(gradients, gradients), alpha=1 / self.options.dim)
        squares.index_copy_(0, rows.vertices, seen)

        steps = rule.rate * seen.rsqrt_()
        kept = 1 / (1 + steps * (rule.reg * rows.shares + rule.reg_per_edge * rows.counts))
        rows.blend(vectors, kept, sums.vectors, steps * kept, rule.floor)

        steps = (rule.bias_step / rows.masses).clamp_(max=rule.bias_rate)
        moved = biases.index_select(0, rows.vertices).addcmul_(steps, sums.biases)
        biases.index_copy_(0, rows.vertices, moved / (1 + steps * rule.bias_reg * rows.shares))

    def state(self, side: Side) -> dict[str, Tensor]:
        return super().state(side) | {"squares": self.squares[side.name]}
