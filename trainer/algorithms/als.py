"""Alternating least squares: rating ≈ mean + scale·(b_user + b_item + x·y) on observed cells."""

from torch import Tensor

from grabi.config.algorithms import ALS, SGD
from grabi.kernels.api import Cost
from grabi.kernels.types import Factors, LeastSquares, Terms
from grabi.serving.scale import Scale
from grabi.trainer.algorithms.base import Solver, constant, edge_sum, ratings_scale
from grabi.trainer.algorithms.least_squares import half_step, penalty
from grabi.trainer.grid import Grid


class ALSSolver(Solver):
    def __init__(self, options: ALS, grid: Grid, seed: int) -> None:
        super().__init__(options, grid, seed)
        self.scale = ratings_scale(grid)
        size = options.dim**-0.5
        self.factors = {
            side.name: Factors(self.random_vectors(side, -size, size), side.zeros())
            for side in grid.sides
        }
        self.problems = {
            side.name: self.problem(options, self.scale, side.values, side.degrees)
            for side in grid.sides
        }
        self.baseline = edge_sum(grid.users, self.problems["users"].terms.targets, power=2)

    @staticmethod
    def problem(options: ALS | SGD, scale: Scale, values: Tensor, degrees: Tensor) -> LeastSquares:
        terms = Terms(scale.standardized(values), weights=constant(1, values))
        return LeastSquares(terms, options.penalty(degrees), options.bias_reg)

    def epoch(self, number: int) -> Cost:
        for side, other in self.pairs():
            x, y = self.factors[side.name], self.factors[other.name]
            cost = half_step(side, self.problems[side.name], x, y, self.options.cg_steps)
        cost += penalty(other, self.problems[other.name], y)
        return (self.baseline + cost) / self.grid.edges
