"""Aweto (Chen et al., BiGraph): bicut, and then one greedy move for each u."""

import numpy as np

from grabi.config.cuts import Aweto
from grabi.native import arrays
from grabi.native.jit import jit
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: Aweto, piece: Piece) -> Assignment:
    order, workers = arrays.order_by(piece.hash_u, piece.shards)
    # A worker's u are spread over the ranks, so each rank's loads stand for all of them.
    weight = piece.graph.group.size
    return piece.keep_together(_move(piece.starts, piece.hash_v[piece.v], order, workers, weight))


@jit
def _move(
    starts: np.ndarray, hashes: np.ndarray, order: np.ndarray, workers: np.ndarray, weight: int
) -> np.ndarray:
    shards = len(workers) - 1
    homes, near = np.empty(len(order), np.int16), np.zeros(shards, np.int64)
    for worker in range(shards):  # bicut's shard, which counts only the load that it assigns
        loads, tolls = np.zeros(shards, np.int64), np.zeros(shards)
        for u in order[workers[worker] : workers[worker + 1]]:
            near[:] = 0
            for edge in range(starts[u], starts[u + 1]):
                near[hashes[edge]] += 1
            best = worker
            for shard in range(shards):
                if near[shard] - tolls[shard] > near[best] - tolls[best]:
                    best = shard
            homes[u] = best
            loads[best] += weight * (starts[u + 1] - starts[u])
            tolls[best] = np.sqrt(loads[best])
    return homes
