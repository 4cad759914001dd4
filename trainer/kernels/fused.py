"""Solvers for rows that are whole on a rank: all steps run while the neighbours are in cache.

Each mirrors an algorithm's general path, and is tested against it.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.partition.jit import inline, kernel
from grabi.partition.row_vectors import (
    axpy,
    clamp,
    dot,
    load,
    multiply,
    prefetch,
    scale,
    spilled,
    store,
    zero,
)
from grabi.trainer.kernels.passes import fetch, residual, upcoming
from grabi.trainer.kernels.types import Descent

_CACHE_BYTES = 1 << 18  # of neighbours that are sure to stay in the second-level cache
_NO_TARGETS = np.zeros(1, np.float32)
_NO_BIASES = np.zeros(0, np.float32)


@inline
def _penalized(x: object, penalty: float32, gram: ndarray) -> object:
    """penalty·x + gram·x, where an empty `gram` is none and a single row is a diagonal."""
    even, odd = scale(penalty, x), zero(gram)
    if len(gram) == 1:
        odd = multiply(load(gram, 0), x)
    elif len(gram):
        entries = spilled(x)
        for row in range(0, len(gram) - 1, 2):  # two sums, so that neither waits for the other
            even = axpy(entries[uint64(row)], load(gram, row), even)
            odd = axpy(entries[uint64(row + 1)], load(gram, row + 1), odd)
        if len(gram) % 2:
            even = axpy(entries[len(gram) - 1], load(gram, len(gram) - 1), even)
    return axpy(1, odd, even)


@kernel
def least_squares(
    first: int,
    stop: int,
    starts: ndarray,
    neighbours: ndarray,
    targets: ndarray,
    weights: ndarray,
    rows: ndarray,
    biases: ndarray,
    others: ndarray,
    other_biases: ndarray,
    penalties: ndarray,
    bias_penalty: float32,
    gram: ndarray,
    steps: int,
    settled: tuple[float, float],
) -> float:
    """Conjugate gradients on a `types.LeastSquares`. Returns the cost that the rows reach."""
    biased = float32(len(biases) > 0)
    reached = 0.0
    for row in range(first, stop):
        edges = starts[row], starts[row + 1]
        x, b = load(rows, row), biases[row] if biased else float32(0)
        r, rb, cost = residual(
            neighbours, targets, weights, others, other_biases, x, b, edges[0], edges[1], True
        )
        pull = _penalized(x, penalties[row], gram)
        reached += cost + dot(x, pull) + bias_penalty * b * b
        r, rb = axpy(-1, pull, r), biased * (rb - bias_penalty * b)

        p, pb, rr = r, rb, dot(r, r) + rb * rb
        cold = (edges[1] - edges[0]) * rows.itemsize > _CACHE_BYTES
        enough = settled[0] * rr + settled[1]
        for step in range(steps):
            if rr <= enough:
                break
            q, qb = _penalized(p, penalties[row], gram), bias_penalty * pb
            if step + 1 < steps:
                sums, bias_sum, _ = residual(
                    neighbours,
                    _NO_TARGETS,
                    weights,
                    others,
                    _NO_BIASES,
                    p,
                    pb,
                    edges[0],
                    edges[1],
                    cold,
                )
                q, qb = axpy(-1, sums, q), biased * (qb - bias_sum)
                curvature = dot(p, q) + pb * qb
            else:  # no further direction is needed, so a scalar will do
                _, _, cost = residual(
                    neighbours,
                    _NO_TARGETS,
                    weights,
                    others,
                    _NO_BIASES,
                    p,
                    pb,
                    edges[0],
                    edges[1],
                    cold,
                )
                curvature = dot(p, q) + pb * qb + cost
            if curvature <= 0:
                break
            length = rr / curvature
            x, b = axpy(length, p, x), b + length * pb
            reached -= length * rr
            r, rb = axpy(-length, q, r), rb - length * qb
            before, rr = rr, dot(r, r) + rb * rb
            p, pb = axpy(rr / before, p, r), rb + rr / before * pb

        store(rows, row, x)
        if biased:
            biases[row] = b
    return reached


@kernel
def descend(
    first: int,
    stop: int,
    starts: ndarray,
    neighbours: ndarray,
    vertices: ndarray,
    targets: ndarray,
    rows: ndarray,
    biases: ndarray,
    others: ndarray,
    other_biases: ndarray,
    squares: ndarray,
    degrees: ndarray,
    rule: Descent,
    whole: int,
    sums: ndarray,
    bias_sums: ndarray,
    other_sums: ndarray,
    other_bias_sums: ndarray,
) -> float:
    """One batch of descent in one pass over its edges. Returns their cost.

    The first `whole` rows take their step at once, and the others leave their sums. Each edge
    also adds to its neighbour's sums, unless `other_sums` is empty.
    """
    cost = 0.0
    for row in range(first, stop):
        prefetch(rows, vertices[uint64(min(row + 4, stop - 1))])
        vertex = uint64(vertices[uint64(row)])
        x, b = load(rows, vertex), biases[vertex]
        total, bias_total, row_cost = zero(rows), float32(0), float32(0)
        for edge in range(starts[uint64(row)], starts[uint64(row + 1)]):
            other, target = np.uint32(neighbours[uint64(edge)]), targets[uint64(edge)]
            y = fetch(others, neighbours, edge, True)
            score = dot(x, y) + (b + other_biases[other])
            error = target - score
            total, bias_total = axpy(error, y, total), bias_total + error
            row_cost -= (error + target) * score
            if len(other_sums):
                prefetch(other_sums, upcoming(neighbours, edge))
                store(other_sums, other, axpy(error, x, load(other_sums, other)))
                other_bias_sums[other] += error
        cost += float(row_cost)
        if row >= whole:
            store(sums, row - whole, total)
            bias_sums[row - whole] = bias_total
            continue

        count = float32(starts[uint64(row + 1)] - starts[uint64(row)])
        share = count / degrees[vertex]
        squares[vertex] += dot(total, total) / float32(rows.itemsize // 4)
        step = rule.rate / np.sqrt(squares[vertex])
        kept = float32(1) / (float32(1) + step * (rule.reg * share + rule.reg_per_edge * count))
        store(rows, vertex, clamp(axpy(kept, x, scale(step * kept, total)), rule.floor))
        step = np.minimum(rule.bias_rate, rule.bias_step / count)
        biases[vertex] = (b + step * bias_total) / (float32(1) + step * rule.bias_reg * share)
    return cost
