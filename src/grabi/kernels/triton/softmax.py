"""`Backend.softmax_sums` in two kernels, neither of which stores the scores.

A program computes WIDTH columns for MINE vectors of one group, and loops over the vectors of the
opposite side THEIRS at a time. Each float32 product is computed as three TF32 products on the
tensor cores, which is about as precise.
"""

import triton
import triton.language as tl

from grabi.kernels.triton.launch import kernel


@triton.jit
def _load(
    table: tl.tensor, rows: tl.tensor, mask: tl.tensor, columns: tl.tensor, D: tl.constexpr
) -> tl.tensor:
    return tl.load(table + rows[:, None] * D + columns, mask[:, None] & (columns < D), 0.0)


@triton.jit
def _dots(
    left: tl.tensor,
    mine: tl.tensor,
    my_mask: tl.tensor,
    right: tl.tensor,
    theirs: tl.tensor,
    their_mask: tl.tensor,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    dots = tl.zeros((mine.shape[0], theirs.shape[0]), tl.float32)
    for first in range(0, D, WIDTH):
        columns = first + tl.arange(0, WIDTH)
        a, b = _load(left, mine, my_mask, columns, D), _load(right, theirs, their_mask, columns, D)
        dots = tl.dot(a, tl.trans(b), dots, input_precision="tf32x3")
    return dots


@kernel
def sum_for_rows(
    rows: tl.tensor,
    weights: tl.tensor,
    starts: tl.tensor,
    others: tl.tensor,
    count: tl.tensor,
    sharpness: tl.tensor,
    logs: tl.tensor,
    out: tl.tensor,
    MINE: tl.constexpr,
    THEIRS: tl.constexpr,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Compute each row's sums and `logs`, over the `count` sampled vectors of its group."""
    group, columns = tl.program_id(1).to(tl.int64), tl.program_id(2) * WIDTH + tl.arange(0, WIDTH)
    mine = tl.load(starts + group) + tl.program_id(0).to(tl.int64) * MINE + tl.arange(0, MINE)
    my_mask = mine < tl.load(starts + group + 1)
    sums, partition = tl.zeros((MINE, WIDTH), tl.float32), tl.zeros((MINE,), tl.float32)
    offset = 0
    while offset < count:
        nth = offset + tl.arange(0, THEIRS)
        theirs, their_mask = group * count + nth, nth < count
        dots = _dots(rows, mine, my_mask, others, theirs, their_mask, D, WIDTH)
        powers = tl.where(their_mask[None, :], tl.exp(sharpness * dots), 0.0)
        partition += tl.sum(powers, 1)
        y = _load(others, theirs, their_mask, columns, D)
        sums = tl.dot(powers, y, sums, input_precision="tf32x3")
        offset += THEIRS
    sums *= (tl.load(weights + mine, my_mask, 0.0) / partition)[:, None]
    tl.store(out + mine[:, None] * D + columns, sums, my_mask[:, None] & (columns < D))
    if tl.program_id(2) == 0:
        tl.store(logs + mine, tl.log(partition), my_mask)


@kernel
def sum_for_others(
    rows: tl.tensor,
    weights: tl.tensor,
    starts: tl.tensor,
    others: tl.tensor,
    count: tl.tensor,
    sharpness: tl.tensor,
    logs: tl.tensor,
    out: tl.tensor,
    MINE: tl.constexpr,
    THEIRS: tl.constexpr,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Compute each sampled vector's sums, recomputing the softmax from the rows' `logs`."""
    group, columns = tl.program_id(1).to(tl.int64), tl.program_id(2) * WIDTH + tl.arange(0, WIDTH)
    nth = tl.program_id(0) * MINE + tl.arange(0, MINE)
    mine, my_mask = group * count + nth, nth < count
    sums = tl.zeros((MINE, WIDTH), tl.float32)
    first, stop = tl.load(starts + group), tl.load(starts + group + 1)
    while first < stop:
        theirs = first + tl.arange(0, THEIRS)
        their_mask = theirs < stop
        dots = _dots(others, mine, my_mask, rows, theirs, their_mask, D, WIDTH)
        shares = tl.exp(sharpness * dots - tl.load(logs + theirs, their_mask, 0.0)[None, :])
        shares *= tl.load(weights + theirs, their_mask, 0.0)[None, :]
        x = _load(rows, theirs, their_mask, columns, D)
        sums = tl.dot(shares, x, sums, input_precision="tf32x3")
        first += THEIRS
    tl.store(out + mine[:, None] * D + columns, sums, my_mask[:, None] & (columns < D))
