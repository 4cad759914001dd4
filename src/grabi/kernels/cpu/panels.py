"""A register-blocked matrix product, for tall and narrow tables.

A *strip* is STRIP consecutive columns of a row. A *panel* is six strips of the result, which are
accumulated in registers. On such tables BLAS spends much of its time packing them and waiting for
memory.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray, uint64

from grabi.native.jit import inline, jit, kernel
from grabi.native.row_vectors import (
    REGISTER_LANES,
    aligned,
    as_rows,
    axpy,
    load,
    prefetch,
    store,
    zero,
)

PANEL = 6
STRIP = 64 if REGISTER_LANES == 16 else 16  # so that a panel fills three quarters of the registers
_BLOCK = 4 * PANEL  # rows multiplied by a strip of the matrix while it is in the L1 cache
ONES = as_rows(np.ones((1, STRIP), np.float32))  # also tells a kernel the type of a strip


def times(rows: ndarray, matrix: ndarray, out: ndarray) -> int:
    """Compute the first rows of `out` = rows·matrix, and return how many.

    That is all full blocks of rows, or none if the shapes or the memory layout do not suit panels.
    """
    dim, count = len(matrix), len(rows) - len(rows) % _BLOCK
    suits = dim % STRIP == 0 and out.shape == rows.shape
    if not (count and suits and rows.flags.c_contiguous and out.flags.c_contiguous):
        return 0
    strips = aligned(dim // STRIP, dim, STRIP)
    strips[:] = matrix.reshape(dim, -1, STRIP).swapaxes(0, 1)
    tables = rows[:count], strips, aligned(_BLOCK, dim), out[:count]
    _times(rows.ravel(), *(as_rows(table.reshape(-1, STRIP)) for table in tables))
    return count


@jit
def aligned_strips(size: int, ones: ndarray) -> tuple[ndarray, ndarray]:
    """Allocate `size` strips of zeros on a cache line. Return views as numbers and as strips."""
    room = np.zeros((size + 1) * STRIP, np.float32)
    numbers = room[-np.int64(room.ctypes.data) % 64 // 4 :][: size * STRIP]
    return numbers, numbers.view(ones.dtype)


@inline
def panel(
    multiply_add: Callable,
    left: ndarray,
    first: int,
    i_stride: int,
    k_stride: int,
    right: ndarray,
    start: int,
    length: int,
) -> tuple:
    """Return Σ over k of left[first + i·i_stride + k·k_stride]·right[start + k], for i in 0..5.

    `multiply_add` is `axpy`, or its like for another type of number.
    """
    a = b = c = d = e = f = zero(right)
    for k in range(length):
        strip, at = load(right, start + k), first + k * k_stride
        a = multiply_add(left[uint64(at)], strip, a)
        b = multiply_add(left[uint64(at + i_stride)], strip, b)
        c = multiply_add(left[uint64(at + 2 * i_stride)], strip, c)
        d = multiply_add(left[uint64(at + 3 * i_stride)], strip, d)
        e = multiply_add(left[uint64(at + 4 * i_stride)], strip, e)
        f = multiply_add(left[uint64(at + 5 * i_stride)], strip, f)
    return a, b, c, d, e, f


@inline
def store_panel(table: ndarray, first: int, step: int, sums: tuple) -> None:
    store(table, first, sums[0])
    store(table, first + step, sums[1])
    store(table, first + 2 * step, sums[2])
    store(table, first + 3 * step, sums[3])
    store(table, first + 4 * step, sums[4])
    store(table, first + 5 * step, sums[5])


@kernel
def _times(numbers: ndarray, rows: ndarray, matrix: ndarray, buffer: ndarray, out: ndarray) -> None:
    """Compute rows·matrix for full blocks of rows. `out` may be `rows`.

    The tables are arrays of strips, and `numbers` is `rows` as a flat array. `matrix` holds the
    first strip of every row, then the second of every row, and so on.
    """
    wide = len(buffer) // _BLOCK
    dim = len(matrix) // wide
    for first in range(0, len(rows), len(buffer)):
        next_strip = first + len(buffer)
        for strip in range(wide):
            for i in range(0, _BLOCK, PANEL):
                for _ in range(PANEL):  # prefetch part of the next block with each panel
                    prefetch(rows, next_strip)
                    next_strip += 1
                row = first // wide + i
                sums = panel(axpy, numbers, row * dim, dim, 1, matrix, strip * dim, dim)
                store_panel(buffer, i * wide + strip, wide, sums)
        for at in range(len(buffer)):
            store(out, first + at, load(buffer, at))
