"""BiFennel: Fennel's greedy stream, for one side of a bipartite graph."""

import numpy as np

from grabi.config.cuts import BiFennel
from grabi.native.jit import jit
from grabi.partition.cuts import bitmaps
from grabi.partition.cuts.base import Assignment, Piece

ROUNDS = 16  # several ranks stream at once, and share what they have placed this often


def assign(cut: BiFennel, piece: Piece) -> Assignment:
    group, items = piece.graph.group, piece.graph.items
    held, loads = bitmaps.empty(len(items), piece.shards), np.zeros(piece.shards, np.int64)
    homes = np.empty(len(piece.degrees), np.int16)
    route, rows = items.directory.visit(items.numbers)
    rounds = ROUNDS if group.size > 1 else 1
    for done in range(rounds):
        first, stop = (len(homes) * n // rounds for n in (done, done + 1))
        added = _stream(piece.starts, piece.v, first, stop, held, loads, group.size, homes)
        if done + 1 < rounds:
            loads += group.all_sum(added)
            merged = bitmaps.empty(len(items.directory.ids), piece.shards)
            np.bitwise_or.at(merged, rows, route.send(held))
            held = route.reply(merged[rows])
    return piece.keep_together(homes)


@jit
def _stream(
    starts: np.ndarray,
    v: np.ndarray,
    first: int,
    stop: int,
    held: np.ndarray,
    loads: np.ndarray,
    ranks: int,
    homes: np.ndarray,
) -> np.ndarray:
    """Returns the loads that it added. It supposes that every other rank adds the same."""
    added, near = np.zeros(len(loads), np.int64), np.zeros(len(loads), np.int64)
    for u in range(first, stop):
        near[:] = 0
        for edge in range(starts[u], starts[u + 1]):
            bitmaps.tally(held, v[edge], near)
        degree, best, best_score = starts[u + 1] - starts[u], 0, -np.inf
        for shard in range(len(loads)):
            score = near[shard] - np.sqrt(loads[shard] + ranks * added[shard] + degree)
            if score > best_score:
                best, best_score = shard, score
        homes[u] = best
        added[best] += degree
        for edge in range(starts[u], starts[u + 1]):
            bitmaps.put(held, v[edge], best)
    return added
