"""`Backend.softmax_sums` in one kernel, whose scores never leave the cache. It needs no torch.

Its three matrix products share `_panel`, which keeps six rows of sums in twelve registers.
A *strip* is two registers wide, and tables are padded with zeros to whole strips.
"""

import math
from itertools import pairwise

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.native import threads
from grabi.native.jit import inline, jit
from grabi.native.row_vectors import (
    REGISTER_LANES,
    as_rows,
    axpy,
    dot,
    exp2,
    load,
    multiply,
    store,
    zero,
)

STRIP = 2 * REGISTER_LANES
_PANEL = 6
_BLOCK = 8 * _PANEL  # rows whose scores are held at once
_TASK = 24 * _BLOCK  # rows that a thread takes at once. Fixed, so that threads change no bits
_ONES = as_rows(np.ones((1, STRIP), np.float32))


def softmax_sums(
    rows: ndarray, weights: ndarray, starts: ndarray, others: ndarray, sharpness: float
) -> tuple[ndarray, ndarray, ndarray]:
    row_sums, logs, other_sums = np.empty_like(rows), np.empty_like(weights), np.zeros_like(others)
    tasks = [
        (group, slice(first, min(first + _TASK, stop)))
        for group, (start, stop) in enumerate(pairwise(starts.tolist()))
        for first in range(start, stop, _TASK)
    ]

    def run(task: tuple[int, slice]) -> ndarray:
        group, span = task
        tables = rows[span], weights[span], others[group], row_sums[span], logs[span]
        return _attend(*tables, float32(sharpness), _ONES)

    at_once = 32 * threads.count()  # which bounds the memory of sums that wait to be added
    for some in (tasks[first : first + at_once] for first in range(0, len(tasks), at_once)):
        for (group, _), sums in zip(some, threads.each(run, some), strict=True):
            other_sums[group] += sums[: others.shape[1], : others.shape[2]]
    return row_sums, other_sums, logs


@inline
def _panel(
    left: ndarray, first: int, across: int, along: int, right: ndarray, start: int, length: int
) -> tuple:
    """For six values of i, Σ over k of left[first + i·across + k·along]·right[start + k]."""
    a = b = c = d = e = f = zero(right)
    for k in range(length):
        strip, at = load(right, start + k), first + k * along
        a, b = axpy(left[uint64(at)], strip, a), axpy(left[uint64(at + across)], strip, b)
        c = axpy(left[uint64(at + 2 * across)], strip, c)
        d = axpy(left[uint64(at + 3 * across)], strip, d)
        e = axpy(left[uint64(at + 4 * across)], strip, e)
        f = axpy(left[uint64(at + 5 * across)], strip, f)
    return a, b, c, d, e, f


@inline
def _store_panel(table: ndarray, first: int, step: int, sums: tuple) -> None:
    store(table, first, sums[0])
    store(table, first + step, sums[1])
    store(table, first + 2 * step, sums[2])
    store(table, first + 3 * step, sums[3])
    store(table, first + 4 * step, sums[4])
    store(table, first + 5 * step, sums[5])


@jit
def _table(size: int, ones: ndarray) -> tuple[ndarray, ndarray]:
    """So many strips of zeros on a cache line's boundary: as numbers, and as strips."""
    room = np.zeros((size + 1) * STRIP, np.float32)
    numbers = room[-np.int64(room.ctypes.data) % 64 // 4 :][: size * STRIP]
    return numbers, numbers.view(ones.dtype)


@jit
def _attend(
    x: ndarray,
    weights: ndarray,
    y: ndarray,
    x_sums: ndarray,
    logs: ndarray,
    sharpness: float32,
    ones: ndarray,
) -> ndarray:
    """Fills `x_sums` and `logs`, and returns the sums of `y`, padded."""
    count, dim = y.shape
    wide, long = -(-dim // STRIP), -(-count // STRIP)  # in strips
    pitch = long + 1 + long % 2  # odd, so that a column of scores spreads over the cache's sets
    y_by_row, y_rows = _table(wide * count, ones)
    y_by_column, y_columns = _table(long * dim, ones)
    real, real_strips = _table(long, ones)
    real[:count] = 1
    for j in range(count):
        for d in range(dim):
            entry = y[uint64(j), uint64(d)]
            y_by_row[uint64((d // STRIP * count + j) * STRIP + d % STRIP)] = entry
            y_by_column[uint64((j // STRIP * dim + d) * STRIP + j % STRIP)] = entry

    sharp, shares = np.zeros(_BLOCK * dim, np.float32), np.zeros(_BLOCK, np.float32)
    powers, power_strips = _table(_BLOCK * pitch, ones)
    weighted, weighted_strips = _table(wide * _BLOCK, ones)
    means, mean_strips = _table(_BLOCK * wide, ones)
    y_sums, y_sum_strips = _table((count + _PANEL) * wide, ones)
    panel = _table(_PANEL, ones)[1]
    for first in range(0, len(x), _BLOCK):
        size, factor = min(_BLOCK, len(x) - first), sharpness * float32(1 / math.log(2))
        for i in range(size):
            for d in range(dim):
                sharp[uint64(i * dim + d)] = factor * x[uint64(first + i), uint64(d)]
        for strip in range(long):
            for i in range(0, size, _PANEL):
                scores = _panel(sharp, i * dim, dim, 1, y_columns, strip * dim, dim)
                _store_panel(power_strips, i * pitch + strip, pitch, scores)
        for i in range(size):
            total = zero(ones)
            for strip in range(long):
                power = multiply(
                    exp2(load(power_strips, i * pitch + strip)), load(real_strips, strip)
                )
                store(power_strips, i * pitch + strip, power)
                total = axpy(1, power, total)
            partition = dot(total, load(ones, 0))
            logs[first + i], shares[i] = np.log(partition), weights[first + i] / partition
            for d in range(dim):
                entry = shares[i] * x[uint64(first + i), uint64(d)]
                weighted[uint64((d // STRIP * _BLOCK + i) * STRIP + d % STRIP)] = entry

        for strip in range(wide):
            for i in range(0, size, _PANEL):
                row = pitch * STRIP
                sums = _panel(powers, i * row, row, 1, y_rows, strip * count, count)
                _store_panel(mean_strips, i * wide + strip, wide, sums)
        for j in range(0, count, _PANEL):
            for strip in range(wide):
                sums = _panel(powers, j, 1, pitch * STRIP, weighted_strips, strip * _BLOCK, size)
                _store_panel(panel, 0, 1, sums)
                for n in range(_PANEL):
                    at = (j + n) * wide + strip
                    store(y_sum_strips, at, axpy(1, load(panel, n), load(y_sum_strips, at)))
        for i in range(size):
            for d in range(dim):
                x_sums[uint64(first + i), uint64(d)] = (
                    shares[i] * means[uint64(i * wide * STRIP + d)]
                )
    return y_sums.reshape(-1, wide * STRIP)
