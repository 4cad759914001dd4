"""Implicit ALS (Hu, Koren and Volinsky, 2008): every cell counts, an edge more than a blank.

The loss is Σ confidence·(preference − x·y)² over all cells. A blank has preference 0 and
confidence 1, so all cells cost x·YᵀY·x together, and an edge adds only its difference.
"""

from dataclasses import replace

import torch
from torch import Tensor

from grabi.config.algorithms import IALS
from grabi.kernels.api import Cost
from grabi.kernels.types import Factors, LeastSquares, Terms
from grabi.serving.scale import Scale
from grabi.trainer.algorithms.base import Solver, edge_sum
from grabi.trainer.algorithms.least_squares import half_step, penalty
from grabi.trainer.grid import Grid, Side


class IALSSolver(Solver):
    def __init__(self, options: IALS, grid: Grid, seed: int) -> None:
        super().__init__(options, grid, seed)
        self.factors, self.problems = {}, {}
        for side in grid.sides:
            degrees = _nonzero_degrees(side)
            size = 0.1 * options.dim**-0.5
            vectors = self.random_vectors(side, -size, size).mul_((degrees > 0)[:, None])
            self.factors[side.name] = Factors(vectors)
            self.problems[side.name] = self.problem(options, self.scale, side.values, degrees)
        self.baseline = edge_sum(grid.users, self.problems["users"].terms.targets)

    @staticmethod
    def problem(options: IALS, scale: Scale, values: Tensor, degrees: Tensor) -> LeastSquares:
        """A negative value is a dislike: preference 0, with confidence all the same."""
        strength = values.abs().log1p_() if options.confidence == "log" else values.abs()
        extra = strength.mul_(options.alpha)
        terms = Terms(targets=torch.where(values > 0, 1 + extra, 0), weights=extra)
        return LeastSquares(terms, options.reg + options.reg_per_edge * degrees)

    def epoch(self, number: int) -> Cost:
        for side, other in self.pairs():
            x, y = self.factors[side.name], self.factors[other.name]
            problem = replace(self.problems[side.name], gram=other.gram(y.vectors))
            cost = half_step(side, problem, x, y, self.options.cg_steps)
        cost += penalty(other, self.problems[other.name], y)
        return (self.baseline + cost) / self.grid.edges


def _nonzero_degrees(side: Side) -> Tensor:
    """An edge of value 0 is the same as none."""
    zeros = (side.values == 0).to(side.values.dtype).expand(len(side.adjacency.neighbours))
    degrees = side.degrees.clone()
    degrees[: side.n_owned] -= side.scalar_sum(zeros.contiguous())
    side.publish(degrees)
    side.refresh(degrees)
    return degrees
