"""Non-negative factors by Lee and Seung's multiplicative updates: x ← x·(R·Y) / (R̂·Y + reg·x)."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from grabi.base.errors import require
from grabi.config.algorithms import NMF
from grabi.kernels.api import Cost
from grabi.kernels.types import Factors, Terms
from grabi.models.families.least_squares import weighted
from grabi.models.scale import Scale
from grabi.trainer.algorithms.base import Solver, constant, edge_sum, ratings_scale, squares_sum
from grabi.trainer.grid import Grid, Side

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
        self.targets = {
            side.name: weighted(scale.standardized(side.values), side.weights)
            for side in grid.sides
        }
        (total,) = grid.sum_shares(edge_sum(grid.users, self.targets["users"]))
        if options.missing == "ignore":
            ones = constant(1, grid.users.values)
            mean = (
                total / grid.sum_shares(edge_sum(grid.users, weighted(ones, grid.users.weights)))[0]
            )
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
            side.name: options.penalty(side.owned(side.degrees)[:, None]) for side in grid.sides
        }
        self.baseline = (
            squares_sum(grid.users, scale)
            if options.missing == "ignore"
            else edge_sum(grid.users, self.targets["users"], power=2)
        )

    def epoch(self, number: int) -> Cost:
        """The loss is the squared error that the items' last update starts from."""
        users, items = self.grid.sides
        self._half_step(users, items)
        return (self.baseline + self._half_step(items, users)) / self.grid.edges

    def _half_step(self, side: Side, other: Side) -> Cost:
        x, y = self.factors[side.name].vectors, self.factors[other.name].vectors
        mine, penalties = side.owned(x), self.penalties[side.name]
        observed = side.neighbour_sum(self.targets[side.name], y)
        if self.options.missing == "zero":
            update = partial(_repeated_update, other.gram(y), self.options.zero_steps)
            cost = side.on_full_rows(update, mine, observed, penalties)
        else:
            predicted = self._predicted(side, other, x, y)
            cost = side.rowwise(_update, mine, observed, predicted, penalties)
        side.sync(x)
        return cost

    def _predicted(self, side: Side, other: Side, x: Tensor, y: Tensor) -> Tensor:
        """R̂·Y, where R̂ = X·Yᵀ on the cells that count."""
        if self.options.missing == "zero":
            return side.times(side.owned(x), other.gram(y))
        scores = Terms(targets=constant(0, x), weights=weighted(constant(-1, x), side.weights))
        return side.residual_sum(scores, Factors(x), Factors(y))[0].vectors

    def report(self) -> dict[str, Any]:
        users, items = self.grid.sides
        x, y = self.factors["users"].vectors, self.factors["items"].vectors
        observed = items.neighbour_sum(self.targets["items"], x)
        predicted = self._predicted(items, users, y, x)
        cost = items.rowwise(_cost, items.owned(y), observed, predicted)
        error, norm = self.grid.sum_shares(self.baseline + cost, self.baseline)
        return {"relative_error": math.sqrt(max(error, 0) / norm) if norm else 0.0}


def _cost(x: Tensor, observed: Tensor, predicted: Tensor) -> Cost:
    """What these rows add to the squared error, beyond ‖R‖²."""
    return torch.sub(predicted, observed, alpha=2).mul_(x).sum(1).sum(dtype=torch.float64)


def _update(x: Tensor, observed: Tensor, predicted: Tensor, penalties: Tensor) -> Cost:
    cost = _cost(x, observed, predicted)
    _multiply(x, observed, predicted, penalties)
    return cost


def _repeated_update(
    gram: Tensor, steps: int, x: Tensor, observed: Tensor, penalties: Tensor
) -> Cost:
    """With blanks as zeros R̂·Y = X·YᵀY, so further updates need no pass over the edges."""
    for _ in range(steps - 1):
        _multiply(x, observed, x @ gram, penalties)
    return _update(x, observed, x @ gram, penalties)


def _multiply(x: Tensor, observed: Tensor, predicted: Tensor, penalties: Tensor) -> None:
    below = predicted.addcmul_(x, penalties).clamp_(min=torch.finfo(x.dtype).tiny)
    x.mul_(observed).div_(below).clamp_(min=FLOOR)
