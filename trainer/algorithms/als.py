"""Alternating least squares: rating ≈ mean + scale·(b_user + b_item + x·y) on observed cells."""

from grabi.config.algorithms import ALS
from grabi.kernels.api import Cost
from grabi.kernels.types import Factors
from grabi.models.families.ratings import BiasedRatings
from grabi.trainer.algorithms.base import Solver, ratings_scale, squares_sum
from grabi.trainer.algorithms.least_squares import centred, half_step, penalty, problem_of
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
            side.name: problem_of(BiasedRatings, options, self.scale, side, side.degrees)
            for side in grid.sides
        }
        self.baseline = squares_sum(grid.users, self.scale)

    def epoch(self, number: int) -> Cost:
        (users, items), steps, algo = self.grid.sides, self.options.cg_steps, self.options
        problems = {n: centred(one, self.centres.get(n), algo) for n, one in self.problems.items()}
        x, y = self.factors["users"], self.factors["items"]
        half_step(users, problems["users"], x, y, steps)
        cost = half_step(items, problems["items"], y, x, steps)
        cost += penalty(users, problems["users"], x)
        return (self.baseline + cost) / self.grid.edges
