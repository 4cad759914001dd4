"""The k highest inner products per query, without ever storing a row of scores.

Candidates stand in groups of 32, whose barred members are the bits of one word. `best_of_groups`
keeps only each group's best key. The k best candidates lie in the k best groups, which
`keys_of_groups` then scores again. A key is one integer that sorts by score and then by ties.
"""

import triton
import triton.language as tl

from grabi.kernels.triton.launch import kernel

GROUP = tl.constexpr(32)
EMPTY = tl.constexpr(-(2**63))


@triton.jit
def _my_range(count: tl.tensor, ROWS: tl.constexpr) -> tl.tuple:
    """`tiles.my_range`, on one axis."""
    places = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    return places, places < count


@triton.jit
def _keys(scores: tl.tensor, ties: tl.tensor, allowed: tl.tensor) -> tl.tensor:
    bits = tl.where(scores == 0, 0, scores.to(tl.int32, bitcast=True))  # −0 ties with 0
    ordered = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    return tl.where(allowed, (ordered.to(tl.int64) << 32) | (0x7FFFFFFF - ties), EMPTY)


@kernel
def bar(
    count: tl.tensor,
    queries: tl.tensor,
    places: tl.tensor,
    barred: tl.tensor,
    groups: tl.tensor,
    ROWS: tl.constexpr,
) -> None:
    """Set the bit of each pair of a query and a place. The order of these atomics cannot matter."""
    pairs, real = _my_range(count, ROWS)
    query, place = tl.load(queries + pairs, real, 0), tl.load(places + pairs, real, 0)
    bit = (1 << (place % GROUP)).to(tl.int32)
    tl.atomic_or(barred + query * groups + place // GROUP, bit, real & (place < groups * GROUP))


@kernel
def best_of_groups(
    count: tl.tensor,
    queries: tl.tensor,
    vectors: tl.tensor,
    offsets: tl.tensor,
    ties: tl.tensor,
    candidates: tl.tensor,
    barred: tl.tensor,
    groups: tl.tensor,
    out: tl.tensor,
    ROWS: tl.constexpr,
    GROUPS: tl.constexpr,
    D: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """A program takes ROWS queries and GROUPS groups, DEPTH columns at a time."""
    rows, real = _my_range(count, ROWS)
    mine = tl.program_id(1).to(tl.int64) * GROUPS + tl.arange(0, GROUPS)
    places = tl.program_id(1).to(tl.int64) * GROUPS * GROUP + tl.arange(0, GROUPS * GROUP)
    there = places < candidates
    scores = tl.zeros((ROWS, GROUPS * GROUP), tl.float32) + tl.load(offsets + places, there, 0.0)
    for first in range(0, D, DEPTH):
        columns = first + tl.arange(0, DEPTH)
        x = tl.load(queries + rows[:, None] * D + columns, real[:, None] & (columns < D), 0.0)
        y = tl.load(vectors + places * D + columns[:, None], there & (columns < D)[:, None], 0.0)
        scores = tl.dot(x, y, scores, input_precision="ieee")

    cells, inside = rows[:, None] * groups + mine, real[:, None] & (mine < groups)
    words = tl.load(barred + cells, inside, 0)[:, :, None]
    allowed = ((words >> tl.arange(0, GROUP)) & 1 == 0) & there.reshape(1, GROUPS, GROUP)
    order = tl.load(ties + places, there, 0).reshape(1, GROUPS, GROUP)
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
    barred: tl.tensor,
    groups: tl.tensor,
    out: tl.tensor,
    ROWS: tl.constexpr,
    D: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """The keys of all members of the `chosen` groups, of which each query has `per_query`."""
    picks, real = _my_range(count, ROWS)
    query, group = picks // per_query, tl.load(chosen + picks, real, 0)
    members = tl.arange(0, GROUP)[None, :]
    places = group[:, None] * GROUP + members
    there = real[:, None] & (places < candidates)
    scores = tl.load(offsets + places, there, 0.0)
    for first in range(0, D, DEPTH):
        columns = first + tl.arange(0, DEPTH)
        x = tl.load(queries + query[:, None] * D + columns, real[:, None] & (columns < D), 0.0)
        y = tl.load(
            vectors + places[:, :, None] * D + columns, there[:, :, None] & (columns < D), 0
        )
        scores += tl.sum(x[:, None, :] * y, 2)
    words = tl.load(barred + query * groups + group, real, 0)[:, None]
    keys = _keys(scores, tl.load(ties + places, there, 0), ((words >> members) & 1 == 0) & there)
    tl.store(out + picks[:, None] * GROUP + members, keys, real[:, None])
