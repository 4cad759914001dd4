"""Aweto (Chen et al., BiGraph): bicut, and then one greedy move for each u."""

import numpy as np

from grabi.config.cuts import Aweto
from grabi.native import arrays
from grabi.native.jit import jit
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: Aweto, piece: Piece) -> Assignment:
    order, workers = arrays.order_by(piece.hash_u, piece.shards)
    # The u of one worker are spread over the ranks, so each rank scales up the loads that it sees.
    weight = piece.graph.group.size
    return piece.keep_together(_move(piece.starts, piece.hash_v[piece.v], order, workers, weight))


@jit
def _move(
    starts: np.ndarray, hashes: np.ndarray, order: np.ndarray, workers: np.ndarray, weight: int
) -> np.ndarray:
    """Return each u's shard: the one that most of its neighbours hash to, less √load."""
    shards = len(workers) - 1
    shard_of_u, neighbours = np.empty(len(order), np.int16), np.zeros(shards, np.int64)
    for worker in range(shards):  # a worker is a shard of bicut, and sees only its own moves
        loads, penalties = np.zeros(shards, np.int64), np.zeros(shards)
        for u in order[workers[worker] : workers[worker + 1]]:
            neighbours[:] = 0
            for edge in range(starts[u], starts[u + 1]):
                neighbours[hashes[edge]] += 1
            best = worker
            for shard in range(shards):
                if neighbours[shard] - penalties[shard] > neighbours[best] - penalties[best]:
                    best = shard
            shard_of_u[u] = best
            loads[best] += weight * (starts[u + 1] - starts[u])
            penalties[best] = np.sqrt(loads[best])
    return shard_of_u
