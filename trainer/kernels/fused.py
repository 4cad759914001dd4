"""Solvers for rows that are whole on a rank: all steps run while the neighbours are in cache.

Each mirrors an algorithm's general path, and is tested against it.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.partition.jit import inline, jit
from grabi.trainer.kernels.passes import residual, term
from grabi.trainer.kernels.rows import axpy, dot, load, scale, store, zero


@inline
def _penalized(
    x: object, penalty: float32, gram: ndarray, scratch: ndarray, entries: ndarray
) -> object:
    """penalty·x + gram·x. `entries` is `scratch` seen as numbers; an empty `gram` is none."""
    even, odd = scale(penalty, x), zero(gram)
    if len(gram):
        store(scratch, 0, x)
        for row in range(0, len(gram) - 1, 2):  # two sums, so that neither waits for the other
            even = axpy(entries[uint64(row)], load(gram, row), even)
            odd = axpy(entries[uint64(row + 1)], load(gram, row + 1), odd)
        if len(gram) % 2:
            even = axpy(entries[len(gram) - 1], load(gram, len(gram) - 1), even)
    return axpy(1, odd, even)


@jit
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
    scratch = np.empty(1, rows.dtype)
    entries = scratch.view(np.float32)
    reached = 0.0
    for row in range(first, stop):
        edges = starts[row], starts[row + 1]
        x, b = load(rows, row), biases[row] if biased else float32(0)
        r, rb, cost = residual(
            neighbours, targets, weights, others, other_biases, x, b, edges[0], edges[1]
        )
        pull = _penalized(x, penalties[row], gram, scratch, entries)
        reached += cost + dot(x, pull) + bias_penalty * b * b
        r, rb = axpy(-1, pull, r), biased * (rb - bias_penalty * b)

        p, pb, rr = r, rb, dot(r, r) + rb * rb
        enough = settled[0] * rr + settled[1]
        for step in range(steps):
            if rr <= enough:
                break
            q, qb = _penalized(p, penalties[row], gram, scratch, entries), bias_penalty * pb
            if step + 1 < steps:
                for edge in range(edges[0], edges[1]):
                    y = load(others, neighbours[uint64(edge)])
                    change = term(weights, edge) * (dot(p, y) + pb)
                    q = axpy(change, y, q)
                    qb += change
                qb *= biased
                curvature = dot(p, q) + pb * qb
            else:  # no further direction is needed, so a scalar will do
                curvature = dot(p, q) + pb * qb
                for edge in range(edges[0], edges[1]):
                    change = dot(p, load(others, neighbours[uint64(edge)])) + pb
                    curvature += term(weights, edge) * change * change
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
