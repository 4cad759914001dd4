"""`softmax.sum_block` with its three matrix products in 16-bit integers.

Both vectors of every dot product are scaled to a length of at most `_LENGTH`, and then rounded. So
each entry fits in an int16, and by the Cauchy-Schwarz inequality each sum fits in an int32. That
keeps about 12 bits of an entry, where bfloat16 keeps 8, and the sums are exact.
"""

import math

import numpy as np
from numpy import float32, int16, int32, ndarray, uint64

from grabi.kernels.cpu.panels import ONES, PANEL, STRIP, aligned_strips, panel, store_panel
from grabi.native.int16_pairs import FASTER_THAN_FLOATS, as_floats, pair_axpy
from grabi.native.jit import inline, jit
from grabi.native.row_vectors import axpy, dot, exp2, load, multiply, scale, store, zero

_LENGTH = float32(32_000)  # below the largest int16, because rounding can lengthen a vector
_BLOCK = 16 * PANEL  # rows whose scores are held at once
_SKEW = 48  # spare entries in a row, so that a column spreads over the cache's sets
_TINY = float32(1e-30)


def is_faster(sample_size: int) -> bool:
    """Whether this beats float32. On a small sample, the rounding costs as much as it saves."""
    return FASTER_THAN_FLOATS and sample_size >= 256


def sum_block(
    x: ndarray, weights: ndarray, y: ndarray, x_sums: ndarray, logs: ndarray, sharpness: float
) -> ndarray:
    """Fill `x_sums` and `logs` for some rows of a group. Return the sums for its sample `y`."""
    padded = _sum_block(x, weights, y, x_sums, logs, float32(sharpness), ONES)
    return padded[: len(y), : y.shape[1]]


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
    y_transposed = _transposed_factor(y, ones)
    y_factor, y_unit = _right_factor(y, np.ones(count, float32), _LENGTH, ones)
    y_sums, y_sum_strips = aligned_strips((count + PANEL) * dim_strips, ones)
    mask, mask_strips = aligned_strips(sample_strips, ones)
    mask[:count] = 1

    # The rounded probabilities are the left factor of two products: by rows, and by columns.
    by_row = np.zeros((PANEL, len(mask) + _SKEW), int16)
    by_column = np.zeros((_BLOCK // 2, len(mask) + _SKEW), int32)
    column_squares = np.zeros_like(mask)
    row_units = np.zeros(_BLOCK, float32)  # what 1 stands for in a row of them, times its weight

    x_rounded = np.zeros((PANEL, dim + dim % 2), int16)
    powers, power_strips = aligned_strips(PANEL * sample_strips, ones)
    means, mean_strips = aligned_strips(PANEL * dim_strips, ones)
    power_rows, mean_rows = powers.reshape(PANEL, -1), means.view(int32).reshape(PANEL, -1)
    x_pairs, row_pairs = x_rounded.view(int32), by_row.view(int32)
    score_unit = sharpness * float32(1 / math.log(2)) / (_LENGTH * _LENGTH)
    for first in range(0, len(x), _BLOCK):
        stop = min(first + _BLOCK, len(x))
        column_squares[:] = 0
        for top in range(first, stop, PANEL):
            rows = min(PANEL, stop - top)
            for n in range(rows):
                _round(x[top + n], _LENGTH, x_rounded[n])
            _multiply(x_pairs, y_transposed, power_strips)
            for n in range(rows):
                strips = power_strips[n * sample_strips :]
                partition, length = _exponentiate(strips, score_unit, mask_strips, ones)
                logs[top + n] = np.log(partition)
                row_units[top - first + n] = weights[top + n] * length / _LENGTH
                _round(power_rows[n], _LENGTH / (partition * length), by_row[n])
                _add_squares(power_rows[n], float32(1) / (partition * length), column_squares)
            _multiply(row_pairs, y_factor, mean_strips)
            for n in range(rows):
                unit, mean, out = row_units[top - first + n] * y_unit, mean_rows[n], x_sums[top + n]
                for d in range(dim):
                    out[d] = unit * float32(mean[d])
            for n in range(0, rows, 2):
                _pair_up(by_row[n], by_row[n + 1], by_column[(top - first + n) // 2])

        # A column of probabilities may be longer than a row. An int32 has room for twice that.
        length = _LENGTH / max(float32(1), np.sqrt(column_squares.max()) / float32(2))
        x_factor, x_unit = _right_factor(x[first:stop], row_units[: stop - first], length, ones)
        _add_transposed_product(by_column, count, x_factor, x_unit, y_sum_strips, ones)
    return y_sums.reshape(-1, dim_strips * STRIP)


@inline
def _exponentiate(
    strips: ndarray, unit: float32, mask: ndarray, ones: ndarray
) -> tuple[float32, float32]:
    """Turn a row of integer scores into powers of 2, in place.

    Return their sum, and the length of the probabilities that they give.
    """
    total = squares = zero(ones)
    for strip in range(len(mask)):
        powers = multiply(exp2(scale(unit, as_floats(load(strips, strip)))), load(mask, strip))
        store(strips, strip, powers)
        total = axpy(1, powers, total)
    partition = dot(total, load(ones, 0))
    for strip in range(len(mask)):
        probabilities = scale(1 / partition, load(strips, strip))
        squares = axpy(1, multiply(probabilities, probabilities), squares)
    return partition, np.sqrt(dot(squares, load(ones, 0)))


@jit
def _transposed_factor(table: ndarray, ones: ndarray) -> ndarray:
    """Round the transpose of a table of unit vectors, as `_right_factor` would lay it out."""
    count, dim = table.shape
    shape = -(-count // STRIP), -(-dim // 2)
    numbers, strips = aligned_strips(shape[0] * shape[1], ones)
    out, rounded = numbers.view(int32).reshape(*shape, STRIP), np.zeros(2 * shape[1], int16)
    pairs = rounded.view(int32)
    for i in range(count):
        _round(table[i], _LENGTH, rounded)
        for k in range(len(pairs)):
            out[uint64(i // STRIP), k, uint64(i % STRIP)] = pairs[k]
    return strips.reshape(shape)


@jit
def _right_factor(
    table: ndarray, weights: ndarray, length: float32, ones: ndarray
) -> tuple[ndarray, float32]:
    """Round the weighted rows of a table, scaled so that its longest column has this `length`.

    Return the strips, shaped (strips in a row, pairs of rows), and what 1 stands for in them.
    """
    count, dim = table.shape
    shape = -(-dim // STRIP), -(-count // 2)
    heaviest, squares = max(weights.max(), _TINY), np.zeros(dim, float32)
    for i in range(count):
        _add_squares(table[i], weights[i] / heaviest, squares)
    factor = length / np.sqrt(max(squares.max(), _TINY))

    numbers, strips = aligned_strips(shape[0] * shape[1], ones)
    out = numbers.view(int32).reshape(*shape, STRIP)
    rounded = np.zeros((2, shape[0] * STRIP), int16)
    even, odd = rounded[0].reshape(-1, STRIP), rounded[1].reshape(-1, STRIP)
    for k in range(shape[1]):
        odd[:] = 0  # the last pair may lack its second row
        for i in range(2 * k, min(2 * k + 2, count)):
            _round(table[i], factor * (weights[i] / heaviest), rounded[i - 2 * k])
        for strip in range(shape[0]):
            _pair_up(even[strip], odd[strip], out[strip, k])
    return strips.reshape(shape), heaviest / factor


@jit
def _multiply(left: ndarray, right: ndarray, out: ndarray) -> None:
    """Set `out` to left·right, for the PANEL rows of `left`."""
    pairs, pitch, (strips, length) = left.ravel(), left.shape[1], right.shape
    for strip in range(strips):
        store_panel(
            out, strip, strips, panel(pair_axpy, pairs, 0, pitch, 1, right[strip], 0, length)
        )


@jit
def _add_transposed_product(
    left: ndarray, columns: int, right: ndarray, unit: float32, out: ndarray, ones: ndarray
) -> None:
    """Add unit·leftᵀ·right to `out`, for so many columns of `left`."""
    pairs, pitch, (strips, length) = left.ravel(), left.shape[1], right.shape
    sums = aligned_strips(PANEL, ones)[1]
    for strip in range(strips):
        for j in range(0, columns, PANEL):
            store_panel(sums, 0, 1, panel(pair_axpy, pairs, j, 1, pitch, right[strip], 0, length))
            for n in range(PANEL):
                at = (j + n) * strips + strip
                store(out, at, axpy(unit, as_floats(load(sums, n)), load(out, at)))


@inline
def _round(numbers: ndarray, factor: float32, out: ndarray) -> None:
    for k in range(len(numbers)):
        out[k] = int16(np.rint(factor * numbers[k]))


@inline
def _add_squares(numbers: ndarray, factor: float32, out: ndarray) -> None:
    for k in range(len(numbers)):
        out[k] += np.square(factor * numbers[k])


@inline
def _pair_up(even: ndarray, odd: ndarray, out: ndarray) -> None:
    for k in range(len(even)):
        out[k] = (even[k] & 0xFFFF) | (odd[k] << 16)
