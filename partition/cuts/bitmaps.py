"""A bit per vertex and shard, in which the streaming cuts record the replicas made so far."""

import numpy as np

from grabi.native.arrays import lowest_bit
from grabi.native.jit import inline


def empty(vertices: int, shards: int) -> np.ndarray:
    return np.zeros((vertices, -(-shards // 64)), np.uint64)


@inline
def has(bitmaps: np.ndarray, vertex: int, shard: int) -> np.int64:
    return np.int64((bitmaps[vertex, shard >> 6] >> np.uint64(shard & 63)) & np.uint64(1))


@inline
def add(bitmaps: np.ndarray, vertex: int, shard: int) -> None:
    bitmaps[vertex, shard >> 6] |= np.uint64(1) << np.uint64(shard & 63)


@inline
def count_replicas(bitmaps: np.ndarray, vertex: int, counts: np.ndarray) -> None:
    """Add 1 to the count of each shard that holds the vertex."""
    for index in range(bitmaps.shape[1]):
        word = bitmaps[vertex, index]
        while word:
            counts[64 * index + lowest_bit(word)] += 1
            word &= word - np.uint64(1)
