"""Non-negative factors by Lee and Seung's multiplicative updates: x ← x·(R·Y) / (R̂·Y + reg·x)."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from grabi.partition.errors import require
from grabi.trainer.algorithms.base import Solver, constant, edge_sum, ratings_scale
from grabi.trainer.algorithms.options import NMF
from grabi.trainer.grid import Grid, Side
from grabi.trainer.kernels.types import Factors, LeastSquares, Terms
from grabi.trainer.model.scale import Scale

FLOOR = 1e-9  # a zero could never grow again, and tiny numbers are slow to multiply


class NMFSolver(Solver):
    def __init__(self, options: NMF, grid: Grid, seed: int) -> None:
        super().__init__(options, grid, seed)
        scale = ratings_scale(grid, centred=False)
        require(
            scale.low is not None and scale.low >= 0,
            f"nmf needs values that are not negative, and the data has {scale.low:g}. "
            "Shift the values, or use algo=sgd algo.nonnegative=true.",
        )
        self.targets = {side.name: scale.standardized(side.values) for side in grid.sides}
        (total,) = grid.total(edge_sum(grid.users, self.targets["users"]))
        if options.missing == "ignore":
            mean = total / grid.edges
            self.scale = replace(scale, cold=mean * scale.scale)
        else:
            mean = total / len(grid.users.directory) / len(grid.items.directory)
            self.scale = Scale(scale=scale.scale)

        size = 2 * math.sqrt(mean / options.dim)  # so that x·y starts at the mean
        self.factors = {
            side.name: Factors(self.random_vectors(side, FLOOR, size + FLOOR))
            for side in grid.sides
        }
        self.penalties = {
            side.name: options.penalty(side.degrees[: side.masters, None]) for side in grid.sides
        }
        self.baseline = edge_sum(grid.users, self.targets["users"], power=2)

    @staticmethod
    def problem(options: NMF, scale: Scale, values: Tensor, degrees: Tensor) -> LeastSquares:
        terms = Terms(scale.standardized(values), weights=constant(options.fits_ratings, values))
        return LeastSquares(terms, options.penalty(degrees))

    def epoch(self, number: int) -> float:
        """The loss is the squared error that the items' update starts from."""
        for side, other in self.pairs():
            x, y = self.factors[side.name].vectors, self.factors[other.name].vectors
            observed, predicted = self._products(side, other, x, y)
            if side is self.grid.items:
                cost = side.inner_share(x, predicted) - 2 * side.inner_share(x, observed)
            side.rowwise(_update, x[: side.masters], observed, predicted, self.penalties[side.name])
            side.publish(x)
        return (self.baseline + cost) / self.grid.edges

    def _products(self, side: Side, other: Side, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """R·Y and R̂·Y, where R̂ = X·Yᵀ on the cells that count."""
        observed = side.neighbour_sum(self.targets[side.name], y)
        if self.options.missing == "zero":
            return observed, side.times(x[: side.masters], other.gram(y))
        scores = Terms(targets=constant(0, x), weights=constant(-1, x))
        return observed, side.residual_sum(scores, Factors(x), Factors(y))[0].vectors

    def report(self) -> dict[str, Any]:
        users, items = self.grid.sides
        x, y = self.factors["users"].vectors, self.factors["items"].vectors
        observed, predicted = self._products(items, users, y, x)
        cost = items.inner_share(y, predicted) - 2 * items.inner_share(y, observed)
        error, norm = self.grid.total(self.baseline + cost, self.baseline)
        return {"relative_error": math.sqrt(max(error, 0) / norm) if norm else 0.0}


def _update(x: Tensor, observed: Tensor, predicted: Tensor, penalties: Tensor) -> None:
    below = predicted.addcmul_(x, penalties).add_(torch.finfo(x.dtype).tiny)
    x.mul_(observed.div_(below)).clamp_(min=FLOOR)
