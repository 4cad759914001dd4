"""`Backend.softmax_sums` in one kernel, whose scores never leave the cache. It needs no torch.

Its three matrix products go by `panels`, and tables are padded with zeros to whole strips.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.kernels.cpu.panels import ONES, PANEL, STRIP, aligned_strips, panel, store_panel
from grabi.native import threads
from grabi.native.jit import jit
from grabi.native.row_vectors import axpy, dot, exp2, load, multiply, store, zero

_BLOCK = 8 * PANEL  # rows whose scores are held at once
_TASK = 24 * _BLOCK  # rows per task; fixed, so that results do not depend on the thread count


def sum_block(
    x: ndarray, weights: ndarray, y: ndarray, x_sums: ndarray, logs: ndarray, sharpness: float
) -> ndarray:
    """Fill `x_sums` and `logs` for some rows of a group. Return the sums for its sample `y`."""
    padded = _sum_block(x, weights, y, x_sums, logs, float32(sharpness), ONES)
    return padded[: len(y), : y.shape[1]]


def softmax_sums(
    rows: ndarray,
    weights: ndarray,
    starts: ndarray,
    others: ndarray,
    sharpness: float,
    sum_rows: Callable[..., ndarray] = sum_block,
) -> tuple[ndarray, ndarray, ndarray]:
    """Compute `Backend.softmax_sums` on arrays, running `sum_rows` on blocks in parallel."""
    row_sums, logs, other_sums = np.empty_like(rows), np.empty_like(weights), np.empty_like(others)
    other_sums[starts[:-1] == starts[1:]] = 0
    tasks = [
        (group, slice(first, min(first + _TASK, stop)))
        for group, (start, stop) in enumerate(pairwise(starts.tolist()))
        for first in range(start, stop, _TASK)
    ]

    def run(task: tuple[int, slice]) -> ndarray | None:
        """A group's first task stores its sums. The others return theirs, to be added in order."""
        group, span = task
        tables = rows[span], weights[span], others[group], row_sums[span], logs[span]
        sums = sum_rows(*tables, sharpness)
        if span.start > starts[group]:
            return sums
        other_sums[group] = sums
        return None

    at_once = 32 * threads.count()  # which bounds the memory of sums that wait to be added
    for some in (tasks[first : first + at_once] for first in range(0, len(tasks), at_once)):
        for (group, _), sums in zip(some, threads.each(run, some), strict=True):
            if sums is not None:
                other_sums[group] += sums
    return row_sums, other_sums, logs


@jit
def _sum_block(
    x: ndarray,
    weights: ndarray,
    y: ndarray,
    x_sums: ndarray,
    logs: ndarray,
    sharpness: float32,
    ones: ndarray,
) -> ndarray:
    """Fill `x_sums` and `logs`, and return the sums for `y`, padded to full strips and panels."""
    count, dim = y.shape
    dim_strips, sample_strips = -(-dim // STRIP), -(-count // STRIP)
    pitch = (
        sample_strips + 1 + sample_strips % 2
    )  # odd, so that a column of scores spreads over the cache's sets
    y_by_row, y_rows = aligned_strips(dim_strips * count, ones)
    y_by_column, y_columns = aligned_strips(sample_strips * dim, ones)
    mask, mask_strips = aligned_strips(sample_strips, ones)
    mask[:count] = 1
    for j in range(count):
        for d in range(dim):
            entry = y[uint64(j), uint64(d)]
            y_by_row[uint64((d // STRIP * count + j) * STRIP + d % STRIP)] = entry
            y_by_column[uint64((j // STRIP * dim + d) * STRIP + j % STRIP)] = entry

    scaled, shares = np.zeros(_BLOCK * dim, np.float32), np.zeros(_BLOCK, np.float32)
    powers, power_strips = aligned_strips(_BLOCK * pitch, ones)
    weighted, weighted_strips = aligned_strips(dim_strips * _BLOCK, ones)
    means, mean_strips = aligned_strips(_BLOCK * dim_strips, ones)
    y_sums, y_sum_strips = aligned_strips((count + PANEL) * dim_strips, ones)
    buffer = aligned_strips(PANEL, ones)[1]
    for first in range(0, len(x), _BLOCK):
        size, factor = min(_BLOCK, len(x) - first), sharpness * float32(1 / math.log(2))
        for i in range(size):
            for d in range(dim):
                scaled[uint64(i * dim + d)] = factor * x[uint64(first + i), uint64(d)]
        for strip in range(sample_strips):
            for i in range(0, size, PANEL):
                scores = panel(axpy, scaled, i * dim, dim, 1, y_columns, strip * dim, dim)
                store_panel(power_strips, i * pitch + strip, pitch, scores)
        for i in range(size):
            total = zero(ones)
            for strip in range(sample_strips):
                power = multiply(
                    exp2(load(power_strips, i * pitch + strip)), load(mask_strips, strip)
                )
                store(power_strips, i * pitch + strip, power)
                total = axpy(1, power, total)
            partition = dot(total, load(ones, 0))
            logs[first + i], shares[i] = np.log(partition), weights[first + i] / partition
            for d in range(dim):
                entry = shares[i] * x[uint64(first + i), uint64(d)]
                weighted[uint64((d // STRIP * _BLOCK + i) * STRIP + d % STRIP)] = entry

        for strip in range(dim_strips):
            for i in range(0, size, PANEL):
                row = pitch * STRIP
                sums = panel(axpy, powers, i * row, row, 1, y_rows, strip * count, count)
                store_panel(mean_strips, i * dim_strips + strip, dim_strips, sums)
        for j in range(0, count, PANEL):
            for strip in range(dim_strips):
                sums = panel(
                    axpy, powers, j, 1, pitch * STRIP, weighted_strips, strip * _BLOCK, size
                )
                store_panel(buffer, 0, 1, sums)
                for n in range(PANEL):
                    at = (j + n) * dim_strips + strip
                    store(y_sum_strips, at, axpy(1, load(buffer, n), load(y_sum_strips, at)))
        for i in range(size):
            for d in range(dim):
                x_sums[uint64(first + i), uint64(d)] = (
                    shares[i] * means[uint64(i * dim_strips * STRIP + d)]
                )
    return y_sums.reshape(-1, dim_strips * STRIP)
