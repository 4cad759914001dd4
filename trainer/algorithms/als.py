"""Alternating least squares: rating ≈ mean + scale·(b_user + b_item + x·y) on observed cells."""

from grabi.trainer.algorithms.base import Solver, constant, edge_sum, ratings_scale
from grabi.trainer.algorithms.least_squares import half_step, penalty
from grabi.trainer.algorithms.options import ALS
from grabi.trainer.grid import Grid
from grabi.trainer.kernels.types import Factors, LeastSquares, Terms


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
            side.name: LeastSquares(
                Terms(self.scale.standardized(side.values), weights=constant(1, side.values)),
                penalties=options.reg + options.reg_per_edge * side.degrees,
                bias_penalty=options.bias_reg,
            )
            for side in grid.sides
        }
        self.baseline = edge_sum(grid.users, self.problems["users"].terms.targets, power=2)

    def epoch(self, number: int) -> float:
        for side, other in self.pairs():
            x, y = self.factors[side.name], self.factors[other.name]
            cost = half_step(side, self.problems[side.name], x, y, self.options.cg_steps)
        cost += penalty(other, self.problems[other.name], y)
        return (self.baseline + cost) / self.grid.edges
