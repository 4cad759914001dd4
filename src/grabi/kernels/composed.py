"""Steps that any back end can take by way of its general operations."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from grabi.kernels.api import Backend, Cost
from grabi.kernels.types import Adjacency, Factors, LeastSquares, Residuals, Terms


def with_biases(adjacency: Adjacency, dots: Tensor, rows: Factors, others: Factors) -> Tensor:
    """Turn each edge's x·y into its score, in place."""
    if rows.biases is not None:
        dots += rows.biases.index_select(0, adjacency.ends)
    if others.biases is not None:
        dots += others.biases.index_select(0, adjacency.neighbours)
    return dots


def error_sums(
    kernels: Backend, adjacency: Adjacency, errors: Tensor, others: Tensor, biased: bool
) -> Factors:
    """Σ error·y over each row's edges, and Σ error for a bias."""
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
    """`Backend.residuals`, given each edge's x·y, which may have been summed across layers."""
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
    mine: Tensor,
    theirs: Tensor,
) -> Cost:
    """Turn both tables so that the Gram matrix is diagonal, `solve` there, and turn `rows` back.

    Those three matrix products run much faster than multiplying one row at a time by the Gram
    matrix. `mine` and `theirs` are room for the tables, and `solve` gets the diagonal as one row.
    """
    assert problem.gram is not None
    # A diverged run must reach the end of its epoch, where the loss reports it.
    finite = problem.gram.double().nan_to_num(0, 0, 0)
    values, basis = (part.to(rows.dtype) for part in torch.linalg.eigh(finite))
    kernels.times(rows, basis, out=mine)
    kernels.times(others, basis, out=theirs)
    diagonal = values.clamp(min=0).where(problem.gram.isfinite().all(), torch.nan)
    turned = replace(problem, gram=diagonal[None])
    if problem.right_side:
        turned.right_side = Factors(kernels.times(problem.right_side.vectors[: len(rows)], basis))
    cost = solve(turned, Factors(mine), Factors(theirs))
    kernels.times(mine, basis.T, out=rows)
    return cost
