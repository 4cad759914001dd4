"""The k highest inner products per query, without ever storing a row of scores.

Each score is summed in the order of the columns, and so has the same bits in both kernels,
wherever its candidate stands.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.kernels.cpu.heaps import bar_lanes, bar_of, offer, roomy, roomy_norm
from grabi.kernels.cpu.tiles import COARSE_LANES, EXACT_LANES
from grabi.native.arrays import lowest_bit
from grabi.native.byte_tiles import tile_dots
from grabi.native.jit import inline, jit
from grabi.native.row_vectors import (
    at_least,
    axpy,
    lane,
    load,
    multiply,
    quad,
    store,
)

CHUNK = 64  # queries that use a tile while it is in the first-level cache


@inline
def exact_score(query: ndarray, vector: ndarray, offset: float32) -> float32:
    """One score, with the bits that it has in a tile."""
    total = quad(offset, 0, 0, 0)
    for column in range(len(query)):
        total = axpy(query[column], quad(vector[column], 0, 0, 0), total)
    return lane(total, 0)


@jit
def search_for_one(
    query: ndarray,
    skipped: ndarray,
    coarse: tuple,
    numbers: ndarray,
    ties: ndarray,
    places: tuple,
    heap: ndarray,
    held: ndarray,
) -> None:
    """Bound each score from the rounded vector, and compute those that may reach the bar."""
    codes, units, errors, vectors, order, offsets, top_norms, top_offsets = coarse
    norm, bar, rounded = roomy_norm(query), bar_of(heap), np.zeros(2 * codes.shape[1], np.int16)
    unit = max(norm, float32(1e-30)) / float32(2**15 - 1)  # so that no sum passes 31 bits
    for column, entry in enumerate(query):
        rounded[column] = np.rint(entry / unit)
    lost = unit * np.sqrt(float32(len(query)))  # more than rounding moved the query
    barred, plain_offsets = np.empty(len(offsets), np.uint64), offsets.view(np.float32)
    bar_lanes(barred, COARSE_LANES, skipped, places)
    for tile in range(len(offsets)):
        if norm * top_norms[tile] + roomy(top_offsets[tile]) < bar:
            continue
        products = multiply(tile_dots(codes, tile, rounded), load(units, tile))
        bounds = axpy(norm, load(errors, tile), axpy(unit, products, load(offsets, tile)))
        lanes = at_least(bounds, -roomy(-bar) - lost * top_norms[tile]) & ~barred[tile]
        while lanes:
            place = tile * COARSE_LANES + lowest_bit(lanes)
            lanes &= lanes - uint64(1)
            score = exact_score(query, vectors[order[place]], plain_offsets[place])
            bar = offer(heap, held, score, numbers[place], ties[place])


@jit
def search_for_many(
    queries: ndarray,
    starts: ndarray,
    excluded: ndarray,
    exact: tuple,
    numbers: ndarray,
    ties: ndarray,
    places: tuple,
    heaps: ndarray,
    held: ndarray,
) -> None:
    columns, offsets, top_norms, top_offsets = exact
    dim, barred = queries.shape[1], np.empty((min(CHUNK, len(queries)), len(offsets)), np.uint64)
    bars, norms = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    hopeful = np.empty(CHUNK + 3, np.int64)
    scratch = np.empty(4, offsets.dtype)
    scores = scratch.view(np.float32).reshape(4, EXACT_LANES)

    for first in range(0, len(queries), CHUNK):
        size = min(CHUNK, len(queries) - first)
        for q in range(size):
            query = first + q
            norms[q], bars[q] = roomy_norm(queries[query]), bar_of(heaps[query])
            bar_lanes(barred[q], EXACT_LANES, excluded[starts[query] : starts[query + 1]], places)

        for tile in range(len(offsets)):
            active, slack = 0, roomy(top_offsets[tile])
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
                    while lanes:
                        chosen = lowest_bit(lanes)
                        lanes &= lanes - uint64(1)
                        score, place = scores[member, chosen], tile * EXACT_LANES + chosen
                        if score >= bars[q]:
                            heap, kept = heaps[first + q], held[first + q]
                            bars[q] = offer(heap, kept, score, numbers[place], ties[place])
