"""Alternating least squares: rating ≈ mean + scale·(b_user + b_item + x·y) on observed cells."""

from grabi.config.algorithms import ALS
from grabi.kernels.api import Cost
from grabi.kernels.types import Factors
from grabi.trainer.algorithms.base import Solver, edge_sum, ratings_scale
from grabi.trainer.algorithms.least_squares import half_step, penalty, problem_of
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
            side.name: problem_of(options, self.scale, side.values, side.degrees)
            for side in grid.sides
        }
        self.baseline = edge_sum(grid.users, self.problems["users"].terms.targets, power=2)

    def epoch(self, number: int) -> Cost:
        (users, items), problems, steps = self.grid.sides, self.problems, self.options.cg_steps
        x, y = self.factors["users"], self.factors["items"]
        half_step(users, problems["users"], x, y, steps)
        cost = half_step(items, problems["items"], y, x, steps)
        cost += penalty(users, problems["users"], x)
        return (self.baseline + cost) / self.grid.edges
