"""A batch of `algorithms.sgd` in one pass over its edges, tested against its general path."""

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.kernels.cpu.passes import AHEAD, fetch, foresee, upcoming, vertex_of
from grabi.kernels.types import Descent
from grabi.native.jit import inline, kernel
from grabi.native.row_vectors import axpy, clamp, dot, load, prefetch, scale, store, zero

_AHEAD = AHEAD // 2  # each edge prefetches two rows


@inline
def _step(side: tuple, rule: Descent, row: int, total: object, bias_total: float32) -> None:
    """One of the first `n_whole` rows steps at once. The others leave their sums."""
    starts, vertices, rows, biases, squares, degrees, n_whole, sums, bias_sums = side
    if row >= n_whole:
        store(sums, row - n_whole, total)
        bias_sums[row - n_whole] = bias_total
    else:
        vertex = uint64(vertices[uint64(row)])
        count = float32(starts[uint64(row + 1)] - starts[uint64(row)])
        share, one = count / degrees[vertex], float32(1)
        squares[vertex] += dot(total, total) / float32(rows.itemsize // 4)
        step = rule.rate / np.sqrt(squares[vertex])
        kept = one / (one + step * (rule.reg * share + rule.reg_per_edge * count))
        moved = axpy(kept, load(rows, vertex), scale(step * kept, total))
        store(rows, vertex, clamp(moved, rule.floor))
        step = np.minimum(rule.bias_rate, rule.bias_step / count)
        biases[vertex] = (biases[vertex] + step * bias_total) / (one + step * rule.bias_reg * share)


@kernel
def over_edges(
    first: int,
    stop: int,
    side: tuple,
    rule: Descent,
    neighbours: ndarray,
    targets: ndarray,
    others: ndarray,
    other_biases: ndarray,
    other_sums: tuple[ndarray, ndarray] | None,
) -> float:
    """Sum and step each row, and return the edges' cost.

    Each edge also adds to its neighbour's `other_sums`. With None, that code compiles away.
    """
    starts, vertices, rows, biases = side[:4]
    cost = 0.0
    for row in range(first, stop):
        foresee(rows, vertices, row, stop)
        vertex = uint64(vertices[uint64(row)])
        x, b = load(rows, vertex), biases[vertex]
        total, bias_total, row_cost = zero(rows), float32(0), float32(0)
        for edge in range(starts[uint64(row)], starts[uint64(row + 1)]):
            other, target = np.uint32(neighbours[uint64(edge)]), targets[uint64(edge)]
            y = fetch(others, neighbours, edge, _AHEAD)
            score = dot(x, y) + (b + other_biases[other])
            error = target - score
            total, bias_total = axpy(error, y, total), bias_total + error
            row_cost -= (error + target) * score
            if other_sums is not None:
                sums, bias_sums = other_sums
                prefetch(sums, upcoming(neighbours, edge, _AHEAD))
                store(sums, other, axpy(error, x, load(sums, other)))
                bias_sums[other] += error
        cost += float(row_cost)
        _step(side, rule, row, total, bias_total)
    return cost


@kernel
def over_sums(
    first: int,
    stop: int,
    side: tuple,
    rule: Descent,
    places: ndarray,
    length: int,
    sums: ndarray,
    bias_sums: ndarray,
) -> None:
    """Step each row by its sums, which stand at `places` in one or more tables of `length` rows."""
    vertices, rows = side[1:3]
    for row in range(first, stop):
        foresee(rows, vertices, row, stop)
        total, bias_total = zero(sums), float32(0)
        for at in range(vertex_of(places, row), len(sums), length):
            total, bias_total = axpy(1, load(sums, at), total), bias_total + bias_sums[uint64(at)]
        _step(side, rule, row, total, bias_total)
