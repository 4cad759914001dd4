"""One half-step of alternating least squares, by warm-started conjugate gradients (CG)."""

from dataclasses import replace

import torch
from torch import Tensor

from grabi.config.algorithms import ALS, IALS, Algorithm
from grabi.kernels.api import Backend, Cost, settled
from grabi.kernels.types import Factors, LazyTerms, LeastSquares, Terms
from grabi.models.families.least_squares import LeastSquares as Family
from grabi.models.scale import Scale
from grabi.native import threads
from grabi.trainer.algorithms.base import constant
from grabi.trainer.algorithms.workloads import KEPT_TERMS
from grabi.trainer.grid import Rows, Side


def problem_of(
    family: type[Family], algo: Algorithm, scale: Scale, side: Side, degrees: Tensor
) -> LeastSquares:
    """What each vector of a side minimizes over its edges, while the other side is fixed."""

    def make(values: Tensor, weights: Tensor | None) -> Terms:
        return Terms(*family.edge_terms(algo, scale, values.to(degrees.dtype), weights, torch))

    lazy = LazyTerms(side.narrow_values, side.weights, make)
    terms: Terms | LazyTerms = lazy
    if len(lazy.values) <= KEPT_TERMS or not degrees.is_cpu:
        terms = _made_once(lazy, side.kernels)
    return LeastSquares(terms, algo.penalty(degrees), algo.bias_reg)


def _made_once(lazy: LazyTerms, kernels: Backend) -> Terms:
    count, first = len(lazy.values), lazy.part(slice(2))
    if not lazy.values.is_cpu or count <= 2:
        return lazy.part(slice(None))
    terms = Terms(*(term if len(term) == 1 else kernels.empty(count) for term in first))

    def fill(edges: slice) -> None:
        for room, term in zip(terms.part(edges), lazy.part(edges), strict=True):
            room.copy_(term)

    threads.each(fill, [slice(start, start + (1 << 17)) for start in range(0, count, 1 << 17)])
    return terms


def centred(problem: LeastSquares, centres: Factors | None, algo: ALS | IALS) -> LeastSquares:
    """Measure the part `reg` of each penalty, and a bias's, from `centres` and not from 0."""
    if not centres:
        return problem
    biases = None if centres.biases is None else problem.bias_penalty * centres.biases
    return replace(problem, right_side=Factors(algo.reg * centres.vectors, biases))


def half_step(side: Side, problem: LeastSquares, x: Factors, y: Factors, steps: int) -> Cost:
    """Improve every row of `x`, and return this rank's share of the cost that they reach."""
    return side.solve(problem, x, y, steps, general=conjugate_gradients)


def conjugate_gradients(
    rows: Rows, problem: LeastSquares, x: Factors, y: Factors, steps: int
) -> Cost:
    """Take CG steps on all rows at once, each on its own system A·x = b.

    A bias is one more unknown.
    """
    # Along a direction the targets and the other side's biases drop out.
    slope, fixed = Terms(constant(0, x.vectors), problem.terms.weights), Factors(y.vectors)

    owned = slice(rows.n_owned)

    residual, cost = rows.residual_sum(problem.terms, x, y)
    penalized = _penalized(rows, problem, x.part(owned))
    costs = rows.row_dots(x.part(owned), penalized)
    residual = _plus(residual, penalized, -1)
    if problem.right_side:
        right_side = problem.right_side.part(owned)
        residual = _plus(residual, right_side, 1)
        cost -= 2 * rows.vertex_share(rows.row_dots(x.part(owned), right_side))

    direction = Factors(*rows.replicated(*residual.tensors))
    norm = rows.row_dots(residual, residual)
    share, floor = settled(torch.finfo(norm.dtype))
    least = problem.penalties[owned].clamp(
        max=None if x.biases is None else problem.bias_penalty, min=0
    )
    enough = share * (norm + least * costs) + floor  # least·costs is at most |penalized|²
    moving = torch.ones_like(norm, dtype=torch.bool)
    for step in range(steps):
        p, last = direction.part(owned), step + 1 == steps
        product = _penalized(rows, problem, p)
        if last:  # no further direction is needed, so a scalar per vertex will do
            curvature = rows.row_dots(p, product) + rows.cost_sum(slope, direction, fixed)
        else:
            product = _plus(product, rows.residual_sum(slope, direction, fixed)[0], -1)
            curvature = rows.row_dots(p, product)
        moving &= ~((norm <= enough) | (curvature <= 0))
        length = torch.where(moving, norm / curvature, 0)
        costs -= length * norm

        following = []
        if not last:
            residual = _plus(residual, product, -length)
            before, norm = norm, rows.row_dots(residual, residual)
            following = _plus(residual, p, torch.where(moving, norm / before, 0)).tensors
        length, *following = rows.replicated(length, *following)
        for unknowns, change in zip(x.tensors, direction.tensors, strict=True):
            unknowns += change * _per_row(length, change)  # unfused, so it rounds alike anywhere
        if following:
            direction = Factors(*following)
    return cost + rows.vertex_share(costs)


def _penalized(rows: Rows, problem: LeastSquares, x: Factors) -> Factors:
    """The part of A·x that involves no edges, for the owned rows."""
    vectors = x.vectors * rows.owned(problem.penalties)[:, None]
    if problem.gram is not None:
        is_diagonal = len(problem.gram) == 1
        vectors += x.vectors * problem.gram if is_diagonal else rows.times(x.vectors, problem.gram)
    return Factors(vectors, None if x.biases is None else x.biases * problem.bias_penalty)


def _plus(x: Factors, more: Factors, times: Tensor | int) -> Factors:
    pairs = zip(x.tensors, more.tensors, strict=True)
    if isinstance(times, int):
        return Factors(*(torch.add(a, b, alpha=times) for a, b in pairs))
    return Factors(*(torch.addcmul(a, b, _per_row(times, b)) for a, b in pairs))


def _per_row(numbers: Tensor, like: Tensor) -> Tensor:
    return numbers[:, None] if like.ndim == 2 else numbers


def penalty(side: Side, problem: LeastSquares, x: Factors) -> Cost:
    """This rank's share of what the rows of `x` pay for their size."""
    vectors = Factors(side.owned(x.vectors))
    share = side.vertex_share(side.row_dots(vectors, vectors) * side.owned(problem.penalties))
    if problem.right_side:
        mine = slice(side.n_owned)
        share -= 2 * side.vertex_share(side.row_dots(x.part(mine), problem.right_side.part(mine)))
    if x.biases is not None:
        share += problem.bias_penalty * side.vertex_share(x.biases**2)
    return share
