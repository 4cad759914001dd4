"""Conjugate gradients for whole rows: all steps run while the neighbours are in cache.

It computes the same as `algorithms.least_squares`, and is tested against it.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.kernels.cpu.passes import AHEAD, NO_BIASES, residual
from grabi.native.jit import inline, kernel
from grabi.native.row_vectors import (
    SLOTS,
    axpy,
    dot,
    load,
    multiply,
    scale,
    slots,
    spilled,
    store,
    zero,
)

_CACHE_BYTES = 1 << 18  # this many bytes of neighbours are sure to stay in the L2 cache
_GROUP_BYTES = 1 << 14  # and this many in the L1 cache
_PREFETCH_BYTES = 1 << 13  # prefetching more would evict the neighbours in use
_NO_TARGETS = np.zeros(1, np.float32)


@inline
def _penalized(x: object, penalty: float32, gram: ndarray) -> object:
    """Return penalty·x + gram·x. An empty `gram` means zero, and a single row is a diagonal."""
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


@inline
def _group_size(starts: ndarray, first: int, stop: int, row_bytes: int) -> int:
    """Return how many rows to solve together: as many as have their neighbours fit in L1, or 1."""
    size, most = 1, min(SLOTS, stop - first)
    while size < most and (starts[first + size + 1] - starts[first]) * row_bytes <= _GROUP_BYTES:
        size += 1
    return size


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
    right_sides: ndarray,
    bias_right_sides: ndarray,
    steps: int,
    stopping: tuple[float, float],
) -> float:
    """Run conjugate gradients on a `types.LeastSquares`, and return the resulting cost.

    A short row's steps are one long dependency chain of dot products and divisions. So a group of
    rows takes each step together, which lets the CPU overlap their chains.
    """
    edges = starts, neighbours, targets, weights, others, other_biases
    direction_edges = starts, neighbours, _NO_TARGETS, weights, others, NO_BIASES
    biased, blank = float32(len(biases) > 0), zero(rows)
    # Per row of the group, in CG's usual letters: residual, direction and A·direction.
    r, p, q = slots(blank), slots(blank), slots(blank)
    rb, pb, qb = slots(biased), slots(biased), slots(biased)
    norms, tolerances, curvatures = slots(biased), slots(biased), slots(biased)
    total_cost, prefetch_distance = 0.0, min(AHEAD, max(4, _PREFETCH_BYTES // rows.itemsize))
    while first < stop:
        size = _group_size(starts, first, stop, rows.itemsize)
        length = starts[first + size] - starts[first]
        for i in range(size):
            row = uint64(first + i)
            x, b = load(rows, row), biases[row] if biased else float32(0)
            sums, bias_sum, cost = residual(edges, first + i, x, b, prefetch_distance)
            penalty_gradient = _penalized(x, penalties[row], gram)
            penalty_cost = dot(x, penalty_gradient) + bias_penalty * b * b
            total_cost += cost + penalty_cost
            if len(right_sides):
                right_side = load(right_sides, row)
                bias_right_side = bias_right_sides[row] if biased else float32(0)
                sums, bias_sum = axpy(1, right_side, sums), bias_sum + bias_right_side
                total_cost -= 2 * (dot(x, right_side) + b * bias_right_side)
            p[i] = r[i] = axpy(-1, penalty_gradient, sums)
            pb[i] = rb[i] = biased * (bias_sum - bias_penalty * b)
            norms[i] = dot(r[i], r[i]) + rb[i] * rb[i]
            least_penalty = min(penalties[row], bias_penalty) if biased else penalties[row]
            tolerances[i] = stopping[0] * (norms[i] + least_penalty * penalty_cost) + stopping[1]

        for step in range(steps):
            last = step + 1 == steps
            ahead = prefetch_distance if length * rows.itemsize > _CACHE_BYTES else 0
            for i in range(size):
                curvatures[i] = 0
                if norms[i] <= tolerances[i]:
                    continue
                if last:  # no further direction is needed, so a scalar will do
                    sums, bias_sum = blank, float32(0)
                    cost = residual(direction_edges, first + i, p[i], pb[i], ahead)[2]
                else:
                    sums, bias_sum, _ = residual(direction_edges, first + i, p[i], pb[i], ahead)
                    cost = float32(0)
                q[i] = axpy(-1, sums, _penalized(p[i], penalties[uint64(first + i)], gram))
                qb[i] = biased * (bias_penalty * pb[i] - bias_sum)
                curvatures[i] = dot(p[i], q[i]) + pb[i] * qb[i] + cost

            for i in range(size):
                if curvatures[i] <= 0:
                    tolerances[i] = np.inf
                    continue
                row, before, alpha = uint64(first + i), norms[i], norms[i] / curvatures[i]
                store(rows, row, axpy(alpha, p[i], load(rows, row)))
                if biased:
                    biases[row] += alpha * pb[i]
                total_cost -= alpha * before
                if not last:
                    r[i], rb[i] = axpy(-alpha, q[i], r[i]), rb[i] - alpha * qb[i]
                    norms[i] = dot(r[i], r[i]) + rb[i] * rb[i]
                    beta = norms[i] / before
                    p[i], pb[i] = axpy(beta, p[i], r[i]), rb[i] + beta * pb[i]
        first += size
    return total_cost
