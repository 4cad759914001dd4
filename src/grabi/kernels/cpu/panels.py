"""Dense products, a *panel* at a time: six rows of sums, each a *strip* that stays in registers.

On tall, narrow tables BLAS spends much of its time in packing them and waiting for memory.
"""

from numpy import ndarray, uint64

from grabi.native.jit import inline, kernel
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
STRIP = 64 if REGISTER_LANES == 16 else 16  # its panel takes three registers in four
_BLOCK = 4 * PANEL  # rows that pass a strip of the matrix while it is in the first-level cache


def times(rows: ndarray, matrix: ndarray, out: ndarray) -> int:
    """Fill as many of the first rows of `out` = rows·matrix as suit panels, and say how many."""
    dim, count = len(matrix), len(rows) - len(rows) % _BLOCK
    suits = dim % STRIP == 0 and out.shape == rows.shape
    if not (count and suits and rows.flags.c_contiguous and out.flags.c_contiguous):
        return 0
    strips = aligned(dim // STRIP, dim, STRIP)
    strips[:] = matrix.reshape(dim, -1, STRIP).swapaxes(0, 1)
    tables = rows[:count], strips, aligned(_BLOCK, dim), out[:count]
    _times(rows.ravel(), *(as_rows(table.reshape(-1, STRIP)) for table in tables))
    return count


@inline
def panel(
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
def store_panel(table: ndarray, first: int, step: int, sums: tuple) -> None:
    store(table, first, sums[0])
    store(table, first + step, sums[1])
    store(table, first + 2 * step, sums[2])
    store(table, first + 3 * step, sums[3])
    store(table, first + 4 * step, sums[4])
    store(table, first + 5 * step, sums[5])


@kernel
def _times(numbers: ndarray, rows: ndarray, matrix: ndarray, room: ndarray, out: ndarray) -> None:
    """rows·matrix, for whole blocks of rows. `out` may be `rows`, whose entries are `numbers`.

    The tables are arrays of strips. The matrix has all its first strips, then all its second.
    """
    wide = len(room) // _BLOCK
    dim = len(matrix) // wide
    for first in range(0, len(rows), len(room)):
        coming = first + len(room)
        for strip in range(wide):
            for i in range(0, _BLOCK, PANEL):
                for _ in range(PANEL):  # a little of the next block with each panel
                    prefetch(rows, coming)
                    coming += 1
                sums = panel(numbers, (first // wide + i) * dim, dim, 1, matrix, strip * dim, dim)
                store_panel(room, i * wide + strip, wide, sums)
        for at in range(len(room)):
            store(out, first + at, load(room, at))
