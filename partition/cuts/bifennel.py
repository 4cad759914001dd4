"""BiFennel: Fennel's greedy streaming partitioner, applied to one side of a bipartite graph."""

import numpy as np

from grabi.config.cuts import BiFennel
from grabi.native.jit import jit
from grabi.partition.cuts import bitmaps
from grabi.partition.cuts.base import Assignment, Piece

ROUNDS = 16  # all ranks stream at once, and merge their replicas and loads after each round


def assign(cut: BiFennel, piece: Piece) -> Assignment:
    group, items = piece.graph.group, piece.graph.items
    replicas, loads = bitmaps.empty(len(items), piece.shards), np.zeros(piece.shards, np.int64)
    shard_of_u = np.empty(len(piece.degrees), np.int16)
    route, rows = items.directory.visit(items.numbers)
    rounds = ROUNDS if group.size > 1 else 1
    for done in range(rounds):
        first, stop = (len(shard_of_u) * n // rounds for n in (done, done + 1))
        added = _stream(piece.starts, piece.v, first, stop, replicas, loads, group.size, shard_of_u)
        if done + 1 < rounds:
            loads += group.all_sum(added)
            merged = bitmaps.empty(len(items.directory.ids), piece.shards)
            np.bitwise_or.at(merged, rows, route.send(replicas))
            replicas = route.reply(merged[rows])
    return piece.keep_together(shard_of_u)


@jit
def _stream(
    starts: np.ndarray,
    v: np.ndarray,
    first: int,
    stop: int,
    replicas: np.ndarray,
    loads: np.ndarray,
    ranks: int,
    shard_of_u: np.ndarray,
) -> np.ndarray:
    """Assign the u from `first` to `stop`, and return the load added to each shard.

    It assumes that every other rank is adding the same loads.
    """
    added, neighbours = np.zeros(len(loads), np.int64), np.zeros(len(loads), np.int64)
    for u in range(first, stop):
        neighbours[:] = 0
        for edge in range(starts[u], starts[u + 1]):
            bitmaps.count_replicas(replicas, v[edge], neighbours)
        degree, best, best_score = starts[u + 1] - starts[u], 0, -np.inf
        for shard in range(len(loads)):
            score = neighbours[shard] - np.sqrt(loads[shard] + ranks * added[shard] + degree)
            if score > best_score:
                best, best_score = shard, score
        shard_of_u[u] = best
        added[best] += degree
        for edge in range(starts[u], starts[u + 1]):
            bitmaps.add(replicas, v[edge], best)
    return added
