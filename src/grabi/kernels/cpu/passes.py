"""Compiled passes over a run of rows, `first` to `stop`. Tables are arrays of row vectors.

An empty array of biases means a model without them.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.native.jit import inline, kernel
from grabi.native.row_vectors import (
    REGISTER_LANES,
    axpy,
    clamp,
    dot,
    dots,
    lane,
    lanes,
    load,
    multiply,
    opaque,
    prefetch,
    quad,
    scale,
    store,
    upcoming,
    zero,
)

# The prefetch distance, in edges. With narrower registers an edge takes longer, so it is shorter.
AHEAD = 2 * REGISTER_LANES
_ROWS_AHEAD = 12
_L2_BYTES = 1 << 20  # a table that fits in that cache needs no prefetching
_WIDEST_FOUR = 256  # wider rows gain nothing from going four at a time, and compile slowly
_WIDEST_HELD = 64 if REGISTER_LANES == 16 else 16  # four such rows fit in the registers
NO_BIASES = np.zeros(0, np.float32)


@inline
def term(terms: ndarray, edge: int) -> float32:
    """Return an edge's entry in an array that may hold a single entry for all edges."""
    return terms[uint64(edge if len(terms) > 1 else 0)]


@inline
def four_terms(terms: ndarray, edge: int) -> object:
    if len(terms) == 1:
        return quad(terms[0], terms[0], terms[0], terms[0])
    return quad(
        terms[uint64(edge)],
        terms[uint64(edge + 1)],
        terms[uint64(edge + 2)],
        terms[uint64(edge + 3)],
    )


@inline
def vertex_of(vertices: ndarray, row: int) -> int:
    """Return a row's index in its side's tables. If `vertices` is empty, that is `row` itself."""
    return vertices[uint64(row)] if len(vertices) else row


@inline
def prefetch_row(rows: ndarray, vertices: ndarray, row: int, stop: int) -> None:
    """Prefetch a later row. A batch's rows are scattered, which defeats the hardware prefetcher."""
    prefetch(rows, vertex_of(vertices, min(row + _ROWS_AHEAD, stop - 1)))


@inline
def load_neighbour(others: ndarray, neighbours: ndarray, edge: int, ahead: int) -> object:
    """Load an edge's neighbour. Unless `ahead` is 0, prefetch the one that many edges later."""
    if ahead:
        prefetch(others, upcoming(neighbours, edge, ahead))
    return load(others, neighbours[uint64(edge)])


@inline
def end_of_fours(others: ndarray, first: int, stop: int) -> int:
    """Return the end of the edges that are processed four at a time."""
    return stop - (stop - first) % 4 if lanes(others) <= _WIDEST_FOUR else first


@inline
def four_rows(others: ndarray, neighbours: ndarray, edge: int, ahead: int) -> tuple[object, ...]:
    """Run `load_neighbour` on four consecutive edges."""
    if ahead:
        later = min(edge + ahead, len(neighbours) - 4)
        for offset in range(4):
            prefetch(others, neighbours[uint64(later + offset)])
    a, b = (
        load_neighbour(others, neighbours, edge, 0),
        load_neighbour(others, neighbours, edge + 1, 0),
    )
    return (
        a,
        b,
        load_neighbour(others, neighbours, edge + 2, 0),
        load_neighbour(others, neighbours, edge + 3, 0),
    )


@inline
def bias_of(biases: ndarray, neighbours: ndarray, edge: int) -> float32:
    return biases[np.uint32(neighbours[uint64(edge)])] if len(biases) else float32(0)


@inline
def residual(
    edges: tuple[ndarray, ...], row: int, x: object, bias: float32, ahead: int
) -> tuple[object, float32, float32]:
    """Compute one row's `types.Residuals`. The parts that a caller ignores compile away."""
    starts, neighbours, targets, weights, others, other_biases = edges
    first, stop = starts[uint64(row)], starts[uint64(row + 1)]
    total, ones = zero(others), quad(1, 1, 1, 1)
    errors = costs = quad(0, 0, 0, 0)
    rest = end_of_fours(others, first, stop)
    for edge in range(first, rest, 4):
        a, b, c, d = four_rows(others, neighbours, edge, ahead)
        scores = axpy(bias, ones, dots(x, a, b, c, d))
        if len(other_biases):
            offsets = quad(
                bias_of(other_biases, neighbours, edge),
                bias_of(other_biases, neighbours, edge + 1),
                bias_of(other_biases, neighbours, edge + 2),
                bias_of(other_biases, neighbours, edge + 3),
            )
            scores = axpy(1, offsets, scores)
        wanted = four_terms(targets, edge)
        e = axpy(-1, multiply(four_terms(weights, edge), scores), wanted)
        if lanes(others) > _WIDEST_HELD:  # reading them again is cheaper than spilling them
            a, b, c, d = four_rows(others, neighbours, opaque(edge), 0)
        total = axpy(lane(e, 1), b, axpy(lane(e, 0), a, total))
        total = axpy(lane(e, 3), d, axpy(lane(e, 2), c, total))
        errors = axpy(1, e, errors)
        costs = axpy(-1, multiply(axpy(1, e, wanted), scores), costs)

    error_sum, cost = dot(errors, ones), dot(costs, ones)
    for edge in range(rest, stop):
        y = load_neighbour(others, neighbours, edge, ahead)
        score = dot(x, y) + (bias + bias_of(other_biases, neighbours, edge))
        error = term(targets, edge) - term(weights, edge) * score
        total = axpy(error, y, total)
        error_sum += error
        cost -= (error + term(targets, edge)) * score
    return total, error_sum, cost


@kernel
def edge_dots(
    first: int,
    stop: int,
    starts: ndarray,
    neighbours: ndarray,
    vertices: ndarray,
    rows: ndarray,
    others: ndarray,
    out: ndarray,
) -> None:
    for row in range(first, stop):
        x = load(rows, vertex_of(vertices, row))
        for edge in range(starts[row], starts[row + 1]):
            out[uint64(edge)] = dot(x, load_neighbour(others, neighbours, edge, AHEAD))


@kernel
def neighbour_sum(
    first: int,
    stop: int,
    starts: ndarray,
    neighbours: ndarray,
    weights: ndarray,
    others: ndarray,
    out: ndarray,
) -> None:
    ahead = AHEAD if len(others) * others.itemsize > _L2_BYTES else 0
    for row in range(first, stop):
        total, start, end = zero(others), starts[uint64(row)], starts[uint64(row + 1)]
        rest = end_of_fours(others, start, end)
        for edge in range(start, rest, 4):
            a, b, c, d = four_rows(others, neighbours, edge, ahead)
            partial = axpy(term(weights, edge), a, scale(term(weights, edge + 1), b))
            partial = axpy(term(weights, edge + 2), c, axpy(term(weights, edge + 3), d, partial))
            total = axpy(1, partial, total)  # keeps the dependency chain on `total` short
        for edge in range(rest, end):
            total = axpy(
                term(weights, edge), load_neighbour(others, neighbours, edge, ahead), total
            )
        store(out, row, total)


@kernel
def scalar_sum(
    first: int, stop: int, starts: ndarray, _: ndarray, numbers: ndarray, out: ndarray
) -> None:
    for row in range(first, stop):
        total = float32(0)
        for edge in range(starts[row], starts[row + 1]):
            total += numbers[uint64(edge)]
        out[row] = total


@kernel
def residuals(
    first: int,
    stop: int,
    starts: ndarray,
    neighbours: ndarray,
    vertices: ndarray,
    targets: ndarray,
    weights: ndarray,
    rows: ndarray,
    biases: ndarray,
    others: ndarray,
    other_biases: ndarray,
    sums: ndarray,
    bias_sums: ndarray,
    costs: ndarray,
) -> None:
    edges = starts, neighbours, targets, weights, others, other_biases
    for row in range(first, stop):
        prefetch_row(rows, vertices, row, stop)
        vertex = vertex_of(vertices, row)
        x, bias = load(rows, vertex), biases[vertex] if len(biases) else float32(0)
        if len(sums):
            total, bias_sums[row], costs[row] = residual(edges, row, x, bias, AHEAD)
            store(sums, row, total)
        else:
            costs[row] = residual(edges, row, x, bias, AHEAD)[2]


@kernel
def row_dots(left: ndarray, right: ndarray, out: ndarray) -> None:
    for row in range(len(out)):
        out[row] = dot(load(left, row), load(right, row))


@kernel
def take_rows(rows: ndarray, indices: ndarray, out: ndarray) -> None:
    for position, row in enumerate(indices):
        prefetch_row(rows, indices, position, len(indices))
        store(out, position, load(rows, row) if row >= 0 else zero(rows))


@kernel
def add_rows(rows: ndarray, indices: ndarray, more: ndarray) -> None:
    """Add `more` to `rows[indices]`. Both are plain matrices of any width, not arrays of rows."""
    for position, row in enumerate(indices):
        for column in range(rows.shape[1]):
            rows[np.uint32(row), column] += more[position, column]


@kernel
def blend_rows(
    rows: ndarray, floor: float32, indices: ndarray, kept: ndarray, more: ndarray, added: ndarray
) -> None:
    for position, row in enumerate(indices):
        prefetch_row(rows, indices, position, len(indices))
        blended = axpy(
            kept[position], load(rows, row), scale(added[position], load(more, position))
        )
        store(rows, row, clamp(blended, floor))
