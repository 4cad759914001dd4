"""Conjugate gradients (CG) for rows that have all their edges on this rank.

It computes the same as `algorithms.least_squares`, and is tested against it. In CG's usual letters,
x is the solution, r the residual, p the direction and q = A·p. A name that ends in b is the bias's
part. One warp takes a row through all its steps. A hub (a row with many edges) takes each step in
separate launches: a general pass over its pieces, and then `step_hubs`.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from grabi.kernels.triton.launch import kernel
from grabi.kernels.triton.tiles import (
    columns_of,
    dot,
    load_numbers,
    load_pieces,
    load_rows,
    program_range,
    residual,
    store_numbers,
    store_rows,
    vertices_of,
)


class Penalties(NamedTuple):
    """The terms of a `types.LeastSquares` apart from its edges, and the stopping tolerances.

    The Gram matrix must be diagonal. The tolerances come from `api.settled`.
    """

    rows: Tensor
    diagonal: Tensor | None
    bias: float
    right_sides: Tensor | None
    bias_right_sides: Tensor | None
    relative_tolerance: float
    absolute_tolerance: float


class HubState(NamedTuple):
    """The CG state that hubs keep between launches."""

    r: Tensor
    rb: Tensor
    p: Tensor
    pb: Tensor
    norms: Tensor
    tolerance: Tensor


@triton.jit
def _penalties(
    penalties: tl.tuple, rows: tl.tensor, mask: tl.tensor, D: tl.constexpr, LANES: tl.constexpr
) -> tl.tuple:
    """Return each row's penalty, alone and with the Gram matrix's diagonal added."""
    row_penalty = tl.load(penalties.rows + rows, mask, 0.0)
    columns = columns_of(LANES)
    return row_penalty, row_penalty + load_numbers(penalties.diagonal, columns, columns < D)


@triton.jit
def _initialize(
    rows: tl.tensor,
    mask: tl.tensor,
    x: tl.tensor,
    b: tl.tensor,
    sums: tl.tensor,
    errors: tl.tensor,
    row_penalty: tl.tensor,
    penalty: tl.tensor,
    penalties: tl.tuple,
    biases: tl.tensor,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> tl.tuple:
    """Return the first residual, its squared norm, the tolerance and the prior's cost."""
    penalty_cost, linear_term = dot(penalty * x, x), tl.zeros_like(b)
    if penalties.right_sides is not None:
        right_side = load_rows(penalties.right_sides, rows, mask, D, LANES)
        bias_right_side = load_numbers(penalties.bias_right_sides, rows, mask)
        sums, errors, linear_term = (
            sums + right_side,
            errors + bias_right_side,
            2 * (dot(x, right_side) + b * bias_right_side),
        )
    r, rb = sums - penalty * x, tl.zeros_like(b)
    if biases is not None:
        penalty_cost += penalties.bias * b * b
        rb, row_penalty = errors - penalties.bias * b, tl.minimum(row_penalty, penalties.bias)
    norm = dot(r, r) + rb * rb
    tolerance = (
        penalties.relative_tolerance * (norm + row_penalty * penalty_cost)
        + penalties.absolute_tolerance
    )
    return r, rb, norm, tolerance, penalty_cost - linear_term


@triton.jit
def _step_length(
    p: tl.tensor, pb: tl.tensor, q: tl.tensor, qb: tl.tensor, norm: tl.tensor, tolerance: tl.tensor
) -> tl.tuple:
    """Return the step length and the new tolerance, which is infinite once a row has converged."""
    curvature = dot(p, q) + pb * qb
    converged = (norm <= tolerance) | (curvature <= 0)
    length = tl.where(converged, 0.0, norm / tl.where(converged, 1.0, curvature))
    return length, tl.where(converged, float("inf"), tolerance)


@triton.jit
def _next_direction(
    r: tl.tensor,
    rb: tl.tensor,
    p: tl.tensor,
    pb: tl.tensor,
    q: tl.tensor,
    qb: tl.tensor,
    norm: tl.tensor,
    length: tl.tensor,
) -> tl.tuple:
    """Return the next residual, direction and squared norm."""
    r, rb = r - length * q, rb - length * qb
    after = dot(r, r) + rb * rb
    beta = tl.where(length == 0, 0.0, after / tl.where(length == 0, 1.0, norm))
    return r, rb, r + beta * p, rb + beta * pb, after


@triton.jit
def _product(
    p: tl.tensor,
    pb: tl.tensor,
    sums: tl.tensor,
    errors: tl.tensor,
    penalty: tl.tensor,
    bias: tl.tensor,
    biases: tl.tensor,
) -> tl.tuple:
    """Return A·p, given the sums of a pass along the direction p."""
    qb = tl.zeros_like(pb)
    if biases is not None:
        qb = bias * pb - errors
    return penalty * p - sums, qb


@kernel
def solve_rows(
    count: tl.tensor,
    pieces: tl.tuple,
    table: tl.tuple,
    edges: tl.tuple,
    direction_edges: tl.tuple,
    penalties: tl.tuple,
    steps: tl.tensor,
    costs: tl.tensor,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Run all CG steps on rows that are one piece each."""
    indices, mask = program_range(count, ROWS)
    rows, firsts, lengths = load_pieces(pieces, indices, mask)
    x, b = load_rows(table.vectors, rows, mask, D, LANES), load_numbers(table.biases, rows, mask)
    row_penalty, penalty = _penalties(penalties, rows, mask, D, LANES)
    sums, errors, cost = residual(edges, firsts, lengths, x, b, TILE, D)
    r, rb, norm, tolerance, penalty_cost = _initialize(
        rows, mask, x, b, sums, errors, row_penalty, penalty, penalties, table.biases, D, LANES
    )
    p, pb, cost, step = r, rb, cost + penalty_cost, 0
    while step < steps:
        sums, errors, _ = residual(direction_edges, firsts, lengths, p, pb, TILE, D)
        q, qb = _product(p, pb, sums, errors, penalty, penalties.bias, table.biases)
        length, tolerance = _step_length(p, pb, q, qb, norm, tolerance)
        x, b, cost = x + length * p, b + length * pb, cost - length * norm
        r, rb, p, pb, norm = _next_direction(r, rb, p, pb, q, qb, norm, length)
        step += 1
    store_rows(table.vectors, rows, mask, x, D)
    store_numbers(table.biases, rows, mask, b)
    store_numbers(costs, rows, mask, cost)


@kernel
def step_hubs(
    count: tl.tensor,
    hubs: tl.tensor,
    table: tl.tuple,
    hub_sums: tl.tuple,
    penalties: tl.tuple,
    state: tl.tuple,
    costs: tl.tensor,
    FIRST: tl.constexpr,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Initialize CG on the hubs if FIRST, and otherwise take one step.

    `hub_sums` holds the sums of a pass at the current solution if FIRST, and else along `state.p`.
    """
    indices, mask = program_range(count, ROWS)
    rows = vertices_of(hubs, indices, mask)
    x, b = load_rows(table.vectors, rows, mask, D, LANES), load_numbers(table.biases, rows, mask)
    row_penalty, penalty = _penalties(penalties, rows, mask, D, LANES)
    sums = load_rows(hub_sums.vectors, indices, mask, D, LANES)
    errors = load_numbers(hub_sums.errors, indices, mask)
    if FIRST:
        r, rb, norm, tolerance, penalty_cost = _initialize(
            rows, mask, x, b, sums, errors, row_penalty, penalty, penalties, table.biases, D, LANES
        )
        p, pb, cost = r, rb, load_numbers(hub_sums.costs, indices, mask) + penalty_cost
    else:
        r, rb = load_rows(state.r, indices, mask, D, LANES), load_numbers(state.rb, indices, mask)
        p, pb = load_rows(state.p, indices, mask, D, LANES), load_numbers(state.pb, indices, mask)
        norm, tolerance = (
            tl.load(state.norms + indices, mask, 0),
            tl.load(state.tolerance + indices, mask),
        )
        q, qb = _product(p, pb, sums, errors, penalty, penalties.bias, table.biases)
        length, tolerance = _step_length(p, pb, q, qb, norm, tolerance)
        cost = load_numbers(costs, rows, mask) - length * norm
        x, b = x + length * p, b + length * pb
        r, rb, p, pb, norm = _next_direction(r, rb, p, pb, q, qb, norm, length)
        tl.debug_barrier()  # every warp must have read a number before one of them replaces it
        store_rows(table.vectors, rows, mask, x, D)
        store_numbers(table.biases, rows, mask, b)
    store_rows(state.r, indices, mask, r, D)
    store_rows(state.p, indices, mask, p, D)
    store_numbers(state.rb, indices, mask, rb)
    store_numbers(state.pb, indices, mask, pb)
    store_numbers(state.norms, indices, mask, norm)
    store_numbers(state.tolerance, indices, mask, tolerance)
    store_numbers(costs, rows, mask, cost)
