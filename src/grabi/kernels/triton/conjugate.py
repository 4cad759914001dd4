"""Conjugate gradients (CG) for rows that have all their edges here.

It mirrors `algorithms.least_squares`, and is tested against it. In CG's usual letters, x is the
solution, r the residual, p the direction and q = A·p. A name that ends in b is the bias's part.
One warp takes a row through all its steps. A hub takes each step in two launches: a general pass
over its pieces, and then `step_hubs`.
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
    my_range,
    residual,
    store_numbers,
    store_rows,
    vertices_of,
)


class Penalties(NamedTuple):
    """A `types.LeastSquares` whose Gram matrix is diagonal, with the limits of `api.settled`."""

    rows: Tensor
    diagonal: Tensor | None
    bias: float
    right_sides: Tensor | None
    bias_right_sides: Tensor | None
    settled_share: float
    settled_floor: float


class HubState(NamedTuple):
    """What hubs keep between their steps."""

    r: Tensor
    rb: Tensor
    p: Tensor
    pb: Tensor
    norms: Tensor
    enough: Tensor


@triton.jit
def _penalties(
    penalties: tl.tuple, rows: tl.tensor, real: tl.tensor, D: tl.constexpr, LANES: tl.constexpr
) -> tl.tuple:
    """The penalty of each row, and of each of its entries."""
    own = tl.load(penalties.rows + rows, real, 0.0)
    columns = columns_of(LANES)
    return own, own + load_numbers(penalties.diagonal, columns, columns < D)


@triton.jit
def _begin(
    rows: tl.tensor,
    real: tl.tensor,
    x: tl.tensor,
    b: tl.tensor,
    sums: tl.tensor,
    errors: tl.tensor,
    own: tl.tensor,
    penalty: tl.tensor,
    penalties: tl.tuple,
    biases: tl.tensor,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> tl.tuple:
    """The first residual, its squared norm, the norm at which to stop, and the prior's cost."""
    paid, refund = dot(penalty * x, x), tl.zeros_like(b)
    if penalties.right_sides is not None:
        more = load_rows(penalties.right_sides, rows, real, D, LANES)
        bias_more = load_numbers(penalties.bias_right_sides, rows, real)
        sums, errors, refund = sums + more, errors + bias_more, 2 * (dot(x, more) + b * bias_more)
    r, rb = sums - penalty * x, tl.zeros_like(b)
    if biases is not None:
        paid += penalties.bias * b * b
        rb, own = errors - penalties.bias * b, tl.minimum(own, penalties.bias)
    norm = dot(r, r) + rb * rb
    enough = penalties.settled_share * (norm + own * paid) + penalties.settled_floor
    return r, rb, norm, enough, paid - refund


@triton.jit
def _step_length(
    p: tl.tensor, pb: tl.tensor, q: tl.tensor, qb: tl.tensor, norm: tl.tensor, enough: tl.tensor
) -> tl.tuple:
    """How far to go, and the new `enough`. A row that has settled goes no further, ever."""
    curvature = dot(p, q) + pb * qb
    settled = (norm <= enough) | (curvature <= 0)
    length = tl.where(settled, 0.0, norm / tl.where(settled, 1.0, curvature))
    return length, tl.where(settled, float("inf"), enough)


@triton.jit
def _turn(
    r: tl.tensor,
    rb: tl.tensor,
    p: tl.tensor,
    pb: tl.tensor,
    q: tl.tensor,
    qb: tl.tensor,
    norm: tl.tensor,
    length: tl.tensor,
) -> tl.tuple:
    """The next residual, direction and norm."""
    r, rb = r - length * q, rb - length * qb
    after = dot(r, r) + rb * rb
    kept = tl.where(length == 0, 0.0, after / tl.where(length == 0, 1.0, norm))
    return r, rb, r + kept * p, rb + kept * pb, after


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
    """A·p, from a pass along the direction p."""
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
    slope: tl.tuple,
    penalties: tl.tuple,
    steps: tl.tensor,
    costs: tl.tensor,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    places, real = my_range(count, ROWS)
    rows, firsts, lengths = load_pieces(pieces, places, real)
    x, b = load_rows(table.vectors, rows, real, D, LANES), load_numbers(table.biases, rows, real)
    own, penalty = _penalties(penalties, rows, real, D, LANES)
    sums, errors, cost = residual(edges, firsts, lengths, x, b, TILE, D)
    r, rb, norm, enough, paid = _begin(
        rows, real, x, b, sums, errors, own, penalty, penalties, table.biases, D, LANES
    )
    p, pb, cost, step = r, rb, cost + paid, 0
    while step < steps:
        sums, errors, _ = residual(slope, firsts, lengths, p, pb, TILE, D)
        q, qb = _product(p, pb, sums, errors, penalty, penalties.bias, table.biases)
        length, enough = _step_length(p, pb, q, qb, norm, enough)
        x, b, cost = x + length * p, b + length * pb, cost - length * norm
        r, rb, p, pb, norm = _turn(r, rb, p, pb, q, qb, norm, length)
        step += 1
    store_rows(table.vectors, rows, real, x, D)
    store_numbers(table.biases, rows, real, b)
    store_numbers(costs, rows, real, cost)


@kernel
def step_hubs(
    count: tl.tensor,
    hubs: tl.tensor,
    table: tl.tuple,
    passed: tl.tuple,
    penalties: tl.tuple,
    state: tl.tuple,
    costs: tl.tensor,
    FIRST: tl.constexpr,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """`passed` has the sums of a pass at the solution if FIRST, and else along `state.p`."""
    places, real = my_range(count, ROWS)
    rows = vertices_of(hubs, places, real)
    x, b = load_rows(table.vectors, rows, real, D, LANES), load_numbers(table.biases, rows, real)
    own, penalty = _penalties(penalties, rows, real, D, LANES)
    sums = load_rows(passed.vectors, places, real, D, LANES)
    errors = load_numbers(passed.errors, places, real)
    if FIRST:
        r, rb, norm, enough, paid = _begin(
            rows, real, x, b, sums, errors, own, penalty, penalties, table.biases, D, LANES
        )
        p, pb, cost = r, rb, load_numbers(passed.costs, places, real) + paid
    else:
        r, rb = load_rows(state.r, places, real, D, LANES), load_numbers(state.rb, places, real)
        p, pb = load_rows(state.p, places, real, D, LANES), load_numbers(state.pb, places, real)
        norm, enough = tl.load(state.norms + places, real, 0), tl.load(state.enough + places, real)
        q, qb = _product(p, pb, sums, errors, penalty, penalties.bias, table.biases)
        length, enough = _step_length(p, pb, q, qb, norm, enough)
        cost = load_numbers(costs, rows, real) - length * norm
        x, b = x + length * p, b + length * pb
        r, rb, p, pb, norm = _turn(r, rb, p, pb, q, qb, norm, length)
        tl.debug_barrier()  # every warp must have read a number before one of them replaces it
        store_rows(table.vectors, rows, real, x, D)
        store_numbers(table.biases, rows, real, b)
    store_rows(state.r, places, real, r, D)
    store_rows(state.p, places, real, p, D)
    store_numbers(state.rb, places, real, rb)
    store_numbers(state.pb, places, real, pb)
    store_numbers(state.norms, places, real, norm)
    store_numbers(state.enough, places, real, enough)
    store_numbers(costs, rows, real, cost)
