"""PowerGraph's greedy cut, in which each worker knows only what it has placed itself."""

import math

import numpy as np

from grabi.config.cuts import Oblivious
from grabi.native.jit import jit
from grabi.partition.cuts import bitmaps
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: Oblivious, piece: Piece) -> Assignment:
    # Without a cap, a connected stream of edges would follow the first into one shard.
    cap = math.ceil((1 + cut.imbalance) * len(piece.u) / piece.shards)
    replicas = bitmaps.empty(len(piece.graph.items), piece.shards)
    return Assignment(_stream(piece.u, piece.v, replicas, piece.hash_u, piece.shards, cap))


@jit
def _stream(
    u: np.ndarray, v: np.ndarray, replicas: np.ndarray, firsts: np.ndarray, shards: int, cap: int
) -> np.ndarray:
    assigned = np.empty(len(u), np.int16)
    loads, last_u = np.zeros(shards, np.int64), np.full(shards, -1)  # edges are sorted by u
    least = most = 0
    for edge in range(len(u)):
        best, best_score, lightest = 0, -1.0, cap
        per_load = 1 / (1 + most - least)
        for step in range(shards):
            shard = firsts[u[edge]] + step  # each u breaks ties in a different order
            shard -= shards * (shard >= shards)
            score = (
                (last_u[shard] == u[edge])
                + bitmaps.has(replicas, v[edge], shard)
                + (most - loads[shard]) * per_load
            )
            lightest = min(lightest, loads[shard])
            if score > best_score and loads[shard] < cap:
                best, best_score = shard, score
        assigned[edge], last_u[best] = best, u[edge]
        bitmaps.add(replicas, v[edge], best)
        loads[best] += 1
        least, most = lightest, max(most, loads[best])
    return assigned
