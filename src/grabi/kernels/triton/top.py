"""Find the k highest inner products per query, without ever storing a row of scores.

Candidates are taken in groups of 32, with one word of bits to mark a group's excluded members.
`best_of_groups` keeps only each group's best key. The k best candidates lie in the k best groups,
which `keys_of_groups` then scores again. A key is one integer that sorts by score and then by the
tie order.
"""

import triton
import triton.language as tl

from grabi.kernels.triton.launch import kernel

GROUP = tl.constexpr(32)
EMPTY = tl.constexpr(-(2**63))


@triton.jit
def _program_range(count: tl.tensor, ROWS: tl.constexpr) -> tl.tuple:
    """Do the same as `tiles.program_range`, on one axis."""
    positions = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    return positions, positions < count


@triton.jit
def _keys(scores: tl.tensor, ties: tl.tensor, allowed: tl.tensor) -> tl.tensor:
    bits = tl.where(scores == 0, 0, scores.to(tl.int32, bitcast=True))  # −0 ties with 0
    ordered = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    return tl.where(allowed, (ordered.to(tl.int64) << 32) | (0x7FFFFFFF - ties), EMPTY)


@kernel
def mark_excluded(
    count: tl.tensor,
    queries: tl.tensor,
    positions: tl.tensor,
    excluded: tl.tensor,
    groups: tl.tensor,
    ROWS: tl.constexpr,
) -> None:
    """Set the bit of each (query, position) pair. Atomic OR gives the same result in any order."""
    pairs, mask = _program_range(count, ROWS)
    query, place = tl.load(queries + pairs, mask, 0), tl.load(positions + pairs, mask, 0)
    bit = (1 << (place % GROUP)).to(tl.int32)
    tl.atomic_or(excluded + query * groups + place // GROUP, bit, mask & (place < groups * GROUP))


@kernel
def best_of_groups(
    count: tl.tensor,
    queries: tl.tensor,
    vectors: tl.tensor,
    offsets: tl.tensor,
    ties: tl.tensor,
    candidates: tl.tensor,
    excluded: tl.tensor,
    groups: tl.tensor,
    out: tl.tensor,
    ROWS: tl.constexpr,
    GROUPS: tl.constexpr,
    D: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Store each group's best key for each query.

    A program takes ROWS queries and GROUPS groups, DEPTH columns at a time.
    """
    rows, mask = _program_range(count, ROWS)
    mine = tl.program_id(1).to(tl.int64) * GROUPS + tl.arange(0, GROUPS)
    positions = tl.program_id(1).to(tl.int64) * GROUPS * GROUP + tl.arange(0, GROUPS * GROUP)
    candidate_mask = positions < candidates
    scores = tl.zeros((ROWS, GROUPS * GROUP), tl.float32) + tl.load(
        offsets + positions, candidate_mask, 0.0
    )
    for first in range(0, D, DEPTH):
        columns = first + tl.arange(0, DEPTH)
        x = tl.load(queries + rows[:, None] * D + columns, mask[:, None] & (columns < D), 0.0)
        y = tl.load(
            vectors + positions * D + columns[:, None], candidate_mask & (columns < D)[:, None], 0.0
        )
        scores = tl.dot(x, y, scores, input_precision="ieee")

    cells, inside = rows[:, None] * groups + mine, mask[:, None] & (mine < groups)
    words = tl.load(excluded + cells, inside, 0)[:, :, None]
    allowed = ((words >> tl.arange(0, GROUP)) & 1 == 0) & candidate_mask.reshape(1, GROUPS, GROUP)
    order = tl.load(ties + positions, candidate_mask, 0).reshape(1, GROUPS, GROUP)
    keys = _keys(scores.reshape(ROWS, GROUPS, GROUP), order, allowed)
    tl.store(out + cells, tl.max(keys, 2), inside)


@kernel
def keys_of_groups(
    count: tl.tensor,
    chosen: tl.tensor,
    per_query: tl.tensor,
    queries: tl.tensor,
    vectors: tl.tensor,
    offsets: tl.tensor,
    ties: tl.tensor,
    candidates: tl.tensor,
    excluded: tl.tensor,
    groups: tl.tensor,
    out: tl.tensor,
    ROWS: tl.constexpr,
    D: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Store the keys of all members of the `chosen` groups. Each query has `per_query` groups."""
    picks, mask = _program_range(count, ROWS)
    query, group = picks // per_query, tl.load(chosen + picks, mask, 0)
    members = tl.arange(0, GROUP)[None, :]
    positions = group[:, None] * GROUP + members
    candidate_mask = mask[:, None] & (positions < candidates)
    scores = tl.load(offsets + positions, candidate_mask, 0.0)
    for first in range(0, D, DEPTH):
        columns = first + tl.arange(0, DEPTH)
        x = tl.load(queries + query[:, None] * D + columns, mask[:, None] & (columns < D), 0.0)
        y = tl.load(
            vectors + positions[:, :, None] * D + columns,
            candidate_mask[:, :, None] & (columns < D),
            0,
        )
        scores += tl.sum(x[:, None, :] * y, 2)
    words = tl.load(excluded + query * groups + group, mask, 0)[:, None]
    keys = _keys(
        scores,
        tl.load(ties + positions, candidate_mask, 0),
        ((words >> members) & 1 == 0) & candidate_mask,
    )
    tl.store(out + picks[:, None] * GROUP + members, keys, mask[:, None])
