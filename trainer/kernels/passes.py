"""Compiled passes over a run of rows, `first` to `stop`. Tables are arrays of `rows.Row`.

An empty array of biases means a model without them.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.partition.jit import inline, jit
from grabi.trainer.kernels.rows import axpy, clamp, dot, load, prefetch, scale, store, zero

AHEAD = 12  # edges between a neighbour's prefetch and its use


@inline
def term(terms: ndarray, edge: int) -> float32:
    """An edge's entry in an array that may hold one entry for all."""
    return terms[uint64(edge if len(terms) > 1 else 0)]


@inline
def place(vertices: ndarray, row: int) -> int:
    """A row's place in its side's tables. An empty `vertices` means that they are the same."""
    return vertices[row] if len(vertices) else row


@inline
def fetch(others: ndarray, neighbours: ndarray, edge: int) -> object:
    """An edge's neighbour, when it is unlikely to be in cache yet."""
    prefetch(others, neighbours[uint64(min(edge + AHEAD, len(neighbours) - 1))])
    return load(others, neighbours[uint64(edge)])


@inline
def residual(
    neighbours: ndarray,
    targets: ndarray,
    weights: ndarray,
    others: ndarray,
    other_biases: ndarray,
    x: object,
    bias: float32,
    first: int,
    stop: int,
) -> tuple[object, float32, float32]:
    """One row's `types.Residuals`, over the edges `first` to `stop`."""
    total, bias_total, cost = zero(others), float32(0), float32(0)
    for edge in range(first, stop):
        y = fetch(others, neighbours, edge)
        offset = (
            bias + other_biases[uint64(neighbours[uint64(edge)])] if len(other_biases) else bias
        )
        score, target = dot(x, y) + offset, term(targets, edge)
        error = target - term(weights, edge) * score
        total = axpy(error, y, total)
        bias_total += error
        cost -= (error + target) * score
    return total, bias_total, cost


@jit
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
        x = load(rows, place(vertices, row))
        for edge in range(starts[row], starts[row + 1]):
            out[uint64(edge)] = dot(x, fetch(others, neighbours, edge))


@jit
def neighbour_sum(
    first: int,
    stop: int,
    starts: ndarray,
    neighbours: ndarray,
    weights: ndarray,
    others: ndarray,
    out: ndarray,
) -> None:
    for row in range(first, stop):
        total = zero(others)
        for edge in range(starts[row], starts[row + 1]):
            total = axpy(term(weights, edge), fetch(others, neighbours, edge), total)
        store(out, row, total)


@jit
def scalar_sum(
    first: int, stop: int, starts: ndarray, _: ndarray, numbers: ndarray, out: ndarray
) -> None:
    for row in range(first, stop):
        out[row] = numbers[starts[row] : starts[row + 1]].sum()


@jit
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
    for row in range(first, stop):
        vertex = place(vertices, row)
        x, bias = load(rows, vertex), biases[vertex] if len(biases) else float32(0)
        total, bias_sums[row], costs[row] = residual(
            neighbours,
            targets,
            weights,
            others,
            other_biases,
            x,
            bias,
            starts[row],
            starts[row + 1],
        )
        store(sums, row, total)


@jit
def row_dots(left: ndarray, right: ndarray, out: ndarray) -> None:
    for row in range(len(out)):
        out[row] = dot(load(left, row), load(right, row))


@jit
def add_rows(rows: ndarray, indices: ndarray, more: ndarray) -> None:
    """On plain matrices of any width."""
    for position, row in enumerate(indices):
        for column in range(rows.shape[1]):
            rows[np.uint32(row), column] += more[position, column]


@jit
def blend_rows(
    rows: ndarray, floor: float32, indices: ndarray, kept: ndarray, more: ndarray, added: ndarray
) -> None:
    for position, row in enumerate(indices):
        blended = axpy(
            kept[position], load(rows, row), scale(added[position], load(more, position))
        )
        store(rows, row, clamp(blended, floor))
