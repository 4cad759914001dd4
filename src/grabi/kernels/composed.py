"""Operations that are composed from any back end's general ones."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from grabi.kernels.api import Backend, Cost
from grabi.kernels.types import Adjacency, Factors, LeastSquares, Residuals, Terms


def with_biases(adjacency: Adjacency, dots: Tensor, rows: Factors, others: Factors) -> Tensor:
    """Add both ends' biases to each edge's x·y, in place, and return the scores."""
    if rows.biases is not None:
        dots += rows.biases.index_select(0, adjacency.ends)
    if others.biases is not None:
        dots += others.biases.index_select(0, adjacency.neighbours)
    return dots


def error_sums(
    kernels: Backend, adjacency: Adjacency, errors: Tensor, others: Tensor, biased: bool
) -> Factors:
    """Return Σ error·y over each row's edges and, if `biased`, Σ error."""
    sums = kernels.neighbour_sum(adjacency, errors, others)
    return Factors(sums, kernels.scalar_sum(adjacency, errors) if biased else None)


def residuals_of_dots(
    kernels: Backend,
    adjacency: Adjacency,
    dots: Tensor,
    terms: Terms,
    rows: Factors,
    others: Factors,
    summed: bool,
) -> Residuals:
    """Compute `Backend.residuals` from each edge's x·y, which may be a sum across layers."""
    scores = with_biases(adjacency, dots, rows, others)
    errors = torch.addcmul(terms.targets, terms.weights, scores, value=-1)
    sums = rows.part(slice(0))
    if summed:
        sums = error_sums(kernels, adjacency, errors, others.vectors, rows.biases is not None)
    costs = kernels.scalar_sum(adjacency, errors.add_(terms.targets).mul_(scores))
    return Residuals(sums, costs.neg_())


def solve_in_eigenbasis(
    kernels: Backend,
    solve: Callable[[LeastSquares, Factors, Factors], Cost],
    problem: LeastSquares,
    rows: Tensor,
    others: Tensor,
    rotated_rows: Tensor,
    rotated_others: Tensor,
) -> Cost:
    """Rotate both tables so that the Gram matrix is diagonal, `solve`, and rotate `rows` back.

    Those three matrix products run much faster than multiplying one row at a time by the Gram
    matrix. `rotated_rows` and `rotated_others` are output buffers. `solve` gets the diagonal as a
    Gram matrix of one row.
    """
    assert problem.gram is not None
    # A diverged run must reach the end of its epoch, where the loss reports it.
    finite = problem.gram.double().nan_to_num(0, 0, 0)
    values, basis = (part.to(rows.dtype) for part in torch.linalg.eigh(finite))
    kernels.times(rows, basis, out=rotated_rows)
    kernels.times(others, basis, out=rotated_others)
    diagonal = values.clamp(min=0).where(problem.gram.isfinite().all(), torch.nan)
    rotated = replace(problem, gram=diagonal[None])
    if problem.right_side:
        rotated.right_side = Factors(kernels.times(problem.right_side.vectors[: len(rows)], basis))
    cost = solve(rotated, Factors(rotated_rows), Factors(rotated_others))
    kernels.times(rotated_rows, basis.T, out=rows)
    return cost
