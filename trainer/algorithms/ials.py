"""Implicit ALS (Hu, Koren and Volinsky, 2008): every cell counts, an edge more than a blank.

The loss is Σ confidence·(preference − x·y)² over all cells. A blank has preference 0 and
confidence 1, so all cells cost x·YᵀY·x together, and an edge adds only its difference.
"""

from dataclasses import replace

import torch
from torch import Tensor

from grabi.config.algorithms import IALS
from grabi.kernels.api import Cost
from grabi.kernels.types import Factors, LazyTerms, Terms
from grabi.models.families.implicit import Implicit
from grabi.models.scale import Scale
from grabi.trainer.algorithms.base import Solver, edge_sum
from grabi.trainer.algorithms.least_squares import centred, half_step, penalty, problem_of
from grabi.trainer.grid import Grid, Side


class IALSSolver(Solver):
    def __init__(self, options: IALS, grid: Grid, seed: int) -> None:
        super().__init__(options, grid, seed)
        self.factors, self.problems = {}, {}
        for side in grid.sides:
            degrees = _nonzero_degrees(side, self.scale)
            size = 0.1 * options.dim**-0.5
            vectors = self.random_vectors(side, -size, size).mul_((degrees > 0)[:, None])
            self.factors[side.name] = Factors(vectors)
            self.problems[side.name] = problem_of(Implicit, options, self.scale, side, degrees)
        self.baseline = _sum_of_targets(grid.users, self.problems["users"].source)

    def epoch(self, number: int) -> Cost:
        (users, items), steps, algo = self.grid.sides, self.options.cg_steps, self.options
        problems = {n: centred(one, self.centres.get(n), algo) for n, one in self.problems.items()}
        x, y = self.factors["users"], self.factors["items"]
        half_step(users, replace(problems["users"], gram=items.gram(y.vectors)), x, y, steps)
        cost = half_step(items, replace(problems["items"], gram=users.gram(x.vectors)), y, x, steps)
        cost += penalty(users, problems["users"], x)
        return (self.baseline + cost) / self.grid.edges


def _sum_of_targets(side: Side, terms: Terms | LazyTerms) -> float:
    if isinstance(terms, Terms):
        return edge_sum(side, terms.targets)
    blocks = (slice(start, start + (1 << 20)) for start in range(0, len(terms.values), 1 << 20))
    return float(sum(side.edge_share(terms.part(block).targets) for block in blocks))


def _nonzero_degrees(side: Side, scale: Scale) -> Tensor:
    """Count each vertex's edges, without dislikes and those of value 0, which count as none."""
    ignored = scale.preferences(side.narrow_values, torch) == 0
    if not side.on_any_rank(ignored.any()):
        return side.degrees
    zeros = ignored.to(side.degrees.dtype).expand(len(side.adjacency.neighbours))
    degrees = side.degrees.clone()
    side.owned(degrees).sub_(side.scalar_sum(zeros.contiguous()))
    side.sync(degrees)
    return degrees
