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
        order = np.argsort(self._heaps, axis=1)[:, ::-1]
        bits = (np.take_along_axis(self._heaps, order, 1) >> 32).astype(np.int32)
        scores = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).view(np.float32)
        return np.take_along_axis(self._numbers, order, 1), scores


class Tiles:
    """Candidates with ascending `numbers`, that score query·vector + offset."""

    def __init__(self, vectors: ndarray, offsets: ndarray, numbers: ndarray, ties: ndarray) -> None:
        width, (count, dim) = _TILE, vectors.shape
        norms = np.linalg.norm(vectors, axis=1)
        # Long vectors first: they raise the bar early, and the short ones can then be skipped.
        order = np.lexsort((-offsets, -norms))
        tiles = -(-count // width)

        def tiled(column: ndarray, dtype: type) -> ndarray:
            padded: ndarray = np.zeros((tiles * width, *column.shape[1:]), dtype)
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
            np.maximum.reduceat(offsets[order], np.arange(0, count, width)).astype(float32),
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
    (tiles, width), dim, one = numbers.shape, queries.shape[1], uint64(1)
    barred = np.empty((tiles, _CHUNK), np.uint64)
    bars, norms = np.empty(_CHUNK, np.float32), np.empty(_CHUNK, np.float32)
    hopeful = np.empty(_CHUNK + 3, np.int64)
    scratch = np.empty(4, offsets.dtype)
    scores = scratch.view(np.float32).reshape(4, width)

    for first in range(0, len(queries), _CHUNK):
        size = min(_CHUNK, len(queries) - first)
        barred[:] = 0
        if count % width:
            barred[-1] = ~((one << uint64(count % width)) - one)
        for q in range(size):
            query = first + q
            squares = float32(0)
            for number in queries[query]:
                squares += number * number
            norms[q] = np.sqrt(squares) * 1.001  # more than rounding can add
            bars[q] = _offer(heaps[query], held[query], scores[0], uint64(0), numbers[0], ties[0])
            for number in excluded[starts[query] : starts[query + 1]]:
                known = 0 <= number - first_number < len(places)
                place = places[number - first_number] if known else -1
                if place >= 0:
                    barred[place // width, q] |= one << uint64(place % width)

        for tile in range(tiles):
            active, slack = 0, top_offsets[tile] + float32(1e-3) * abs(top_offsets[tile])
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
                    lanes = at_least(load(scratch, member), bars[q]) & ~barred[tile, q]
                    if lanes:
                        bars[q] = _offer(
                            heaps[first + q],
                            held[first + q],
                            scores[member],
                            lanes,
                            numbers[tile],
                            ties[tile],
                        )
