"""The k highest inner products per query, without ever storing a row of scores.

Candidates lie transposed in tiles, so that one vector holds a column of a whole tile. Each score
is summed in the order of the columns, and so has the same bits wherever its candidate stands.
"""

import numpy as np
from numpy import float32, int64, ndarray, uint64

from grabi.native import threads
from grabi.native.arrays import lowest_bit
from grabi.native.jit import inline, jit, kernel
from grabi.native.row_vectors import REGISTER_LANES, as_rows, at_least, axpy, load, store

EMPTY = np.iinfo(np.int64).min
_CHUNK = 64  # queries that use a tile while it is in the first-level cache
_TILE = 64 if REGISTER_LANES == 16 else 16  # four queries' sums must fit in the registers


class Best:
    """Each query's best candidates so far, as a heap of (score, −tie order) in one integer."""

    def __init__(self, queries: ndarray, k: int) -> None:
        self.queries = np.require(queries, np.float32, ("C", "W"))
        self._heaps = np.full((len(queries), k), EMPTY)
        self._numbers = np.full((len(queries), k), -1, np.int32)

    def consider(self, tiles: "Tiles", starts: ndarray, excluded: ndarray) -> None:
        """Query q skips the numbers `excluded[starts[q]:starts[q + 1]]`."""
        if len(self.queries) == 1:
            skipped = excluded[starts[0] : starts[1]]
            _consider_one(self.queries[0], skipped, *tiles.arrays, self._heaps[0], self._numbers[0])
            return
        threads.each(
            lambda span: _consider(
                self.queries[span],
                starts[span.start : span.stop + 1],
                excluded,
                *tiles.arrays,
                self._heaps[span],
                self._numbers[span],
            ),
            threads.spans(len(self.queries), _CHUNK),
        )

    def result(self) -> tuple[ndarray, ndarray]:
        """Numbers and scores, best first. A number of −1 means that there were too few."""
        rows, order = np.arange(len(self._heaps))[:, None], self._heaps.argsort(1)[:, ::-1]
        bits = (self._heaps[rows, order] >> 32).astype(np.int32)
        return self._numbers[rows, order], (bits ^ ((bits >> 31) & 0x7FFFFFFF)).view(np.float32)


class Tiles:
    """Candidates with ascending `numbers`, that score query·vector + offset."""

    def __init__(self, vectors: ndarray, offsets: ndarray, numbers: ndarray, ties: ndarray) -> None:
        width, (count, dim) = _TILE, vectors.shape
        norms = np.sqrt(np.einsum("nd,nd->n", vectors, vectors))
        # Long vectors first: they raise the bar early, and the short ones can then be skipped.
        order = np.lexsort((-offsets, -norms))
        tiles = 4 * -(-count // (4 * width))  # a single query takes four at a time

        def tiled(column: ndarray, dtype: type, blank: float = 0) -> ndarray:
            padded: ndarray = np.full((tiles * width, *column.shape[1:]), blank, dtype)
            padded[:count] = column[order]
            return padded.reshape(tiles, width, *column.shape[1:])

        places = np.full(numbers[-1] - numbers[0] + 1, -1, np.int32)
        places[numbers[order] - numbers[0]] = np.arange(count)
        self.arrays = (
            as_rows(tiled(vectors, float32).transpose(0, 2, 1).copy().reshape(tiles * dim, width)),
            as_rows(tiled(offsets, float32)),
            tiled(numbers, np.int32),
            tiled(ties, np.int32),
            tiled(norms, float32).max(1),
            tiled(offsets, float32, -np.inf).max(1),
            places,
            int(numbers[0]),
            count,
        )


@inline
def _ordered(bits: np.int32) -> np.int32:
    """Maps a float's bits to an integer of the same order, and back."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@kernel
def _offer(
    heap: ndarray, held: ndarray, scores: ndarray, lanes: uint64, numbers: ndarray, ties: ndarray
) -> float32:
    """Push the chosen lanes of a tile, and return the score that the next must reach."""
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - uint64(1)
        bits = float32(scores[lane] + float32(0)).view(np.int32)  # −0 ties with 0
        entry = (int64(_ordered(bits)) << 32) | (0x7FFFFFFF - int64(ties[lane]))
        if entry > heap[0]:
            slot = 0
            while 2 * slot + 1 < len(heap):
                left, right = 2 * slot + 1, min(2 * slot + 2, len(heap) - 1)
                child = right if heap[right] < heap[left] else left
                if heap[child] >= entry:
                    break
                heap[slot], held[slot] = heap[child], held[child]
                slot = child
            heap[slot], held[slot] = entry, numbers[lane]
    if heap[0] == EMPTY:
        return float32(-np.inf)
    return _ordered(np.int32(heap[0] >> 32)).view(np.float32)


@inline
def _roomy(bound: float32) -> float32:
    """An upper bound, raised by more than rounding can add."""
    return bound * float32(1.001 if bound > 0 else 0.999)


@inline
def _roomy_norm(query: ndarray) -> float32:
    squares = float32(0)
    for number in query:
        squares += number * number
    return _roomy(np.sqrt(squares))


@kernel
def _bar(words: ndarray, skipped: ndarray, places: ndarray, first_number: int, count: int) -> None:
    """A word per tile, with a bit for each lane that is skipped or holds no candidate."""
    one = uint64(1)
    for tile in range(len(words)):
        filled = min(max(count - tile * _TILE, 0), _TILE)
        words[tile] = uint64(0) if filled == _TILE else ~((one << uint64(filled)) - one)
    for number in skipped:
        place = places[number - first_number] if 0 <= number - first_number < len(places) else -1
        if place >= 0:
            words[place // _TILE] |= one << uint64(place % _TILE)


@jit
def _consider_one(
    query: ndarray,
    skipped: ndarray,
    columns: ndarray,
    offsets: ndarray,
    numbers: ndarray,
    ties: ndarray,
    top_norms: ndarray,
    top_offsets: ndarray,
    places: ndarray,
    first_number: int,
    count: int,
    heap: ndarray,
    held: ndarray,
) -> None:
    """`_consider` for a single query, which keeps the CPU busy with four tiles at a time."""
    dim, norm, barred = len(query), _roomy_norm(query), np.empty(len(numbers), np.uint64)
    _bar(barred, skipped, places, first_number, count)
    scratch = np.empty(4, offsets.dtype)
    scores = scratch.view(np.float32).reshape(4, _TILE)
    bar = _offer(heap, held, scores[0], uint64(0), numbers[0], ties[0])
    for first in range(0, len(numbers), 4):
        near, far = top_offsets[first], top_offsets[first + 2]
        offset = max(near, top_offsets[first + 1], far, top_offsets[first + 3])
        if norm * top_norms[first] + _roomy(offset) < bar:
            continue
        s0, s1 = load(offsets, first), load(offsets, first + 1)
        s2, s3 = load(offsets, first + 2), load(offsets, first + 3)
        for d in range(dim):
            entry, at = query[uint64(d)], first * dim + d
            s0, s1 = axpy(entry, load(columns, at), s0), axpy(entry, load(columns, at + dim), s1)
            s2 = axpy(entry, load(columns, at + 2 * dim), s2)
            s3 = axpy(entry, load(columns, at + 3 * dim), s3)
        for member, sums in enumerate((s0, s1, s2, s3)):
            store(scratch, member, sums)
        for tile in range(first, first + 4):
            lanes = at_least(load(scratch, tile - first), bar) & ~barred[tile]
            if lanes:
                bar = _offer(heap, held, scores[tile - first], lanes, numbers[tile], ties[tile])


@jit
def _consider(
    queries: ndarray,
    starts: ndarray,
    excluded: ndarray,
    columns: ndarray,
    offsets: ndarray,
    numbers: ndarray,
    ties: ndarray,
    top_norms: ndarray,
    top_offsets: ndarray,
    places: ndarray,
    first_number: int,
    count: int,
    heaps: ndarray,
    held: ndarray,
) -> None:
    (tiles, width), dim = numbers.shape, queries.shape[1]
    barred = np.empty((min(_CHUNK, len(queries)), tiles), np.uint64)
    bars, norms = np.empty(_CHUNK, np.float32), np.empty(_CHUNK, np.float32)
    hopeful = np.empty(_CHUNK + 3, np.int64)
    scratch = np.empty(4, offsets.dtype)
    scores = scratch.view(np.float32).reshape(4, width)

    for first in range(0, len(queries), _CHUNK):
        size = min(_CHUNK, len(queries) - first)
        for q in range(size):
            query = first + q
            norms[q] = _roomy_norm(queries[query])
            bars[q] = _offer(heaps[query], held[query], scores[0], uint64(0), numbers[0], ties[0])
            skipped = excluded[starts[query] : starts[query + 1]]
            _bar(barred[q], skipped, places, first_number, count)

        for tile in range(tiles):
            active, slack = 0, _roomy(top_offsets[tile])
            for q in range(size):
                hopeful[active] = q
                active += norms[q] * top_norms[tile] + slack >= bars[q]
            hopeful[active : active + 3] = 0
            for group in range(0, active, 4):
                q0, q1 = uint64(first + hopeful[group]), uint64(first + hopeful[group + 1])
                q2, q3 = uint64(first + hopeful[group + 2]), uint64(first + hopeful[group + 3])
                s0 = s1 = s2 = s3 = load(offsets, tile)
                for d in range(dim):
                    column, at = load(columns, tile * dim + d), uint64(d)
                    s0, s1 = axpy(queries[q0, at], column, s0), axpy(queries[q1, at], column, s1)
                    s2, s3 = axpy(queries[q2, at], column, s2), axpy(queries[q3, at], column, s3)
                for member, sums in enumerate((s0, s1, s2, s3)):
                    store(scratch, member, sums)
                for member in range(min(4, active - group)):
                    q = hopeful[group + member]
                    lanes = at_least(load(scratch, member), bars[q]) & ~barred[q, tile]
                    if lanes:
                        bars[q] = _offer(
                            heaps[first + q],
                            held[first + q],
                            scores[member],
                            lanes,
                            numbers[tile],
                            ties[tile],
                        )
