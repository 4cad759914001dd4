"""GraBi (Sheng et al., ICPP 2020): bounded sub-chunks, dealt by a sequence of hash functions."""

import math

import numpy as np

from grabi.config.cuts import GraBi
from grabi.native.jit import jit
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: GraBi, piece: Piece) -> Assignment:
    graph, shards = piece.graph, piece.shards
    per_vertex = math.ceil(cut.alpha * graph.total_edges / len(graph.users.directory))
    # Each rank keeps to its own share of the bound, so the ranks need not talk.
    per_shard = (1 + 1 / shards) * len(piece.u) / shards
    homes = piece.hash_u
    assigned = _deal(piece.starts, homes, shards, per_vertex, per_shard)

    sizes = table_sizes(piece.u, (assigned - homes[piece.u]) % shards, shards)
    full, compressed = graph.group.all_sum(sizes).tolist()
    notes = {"table_words": compressed, "table_saving": 1 - compressed / full}
    return Assignment(assigned, masters=assigned[piece.starts[:-1]], notes=notes)


@jit
def _deal(
    starts: np.ndarray, homes: np.ndarray, shards: int, per_vertex: int, per_shard: float
) -> np.ndarray:
    assigned = np.empty(starts[-1], np.int16)
    loads = np.zeros(shards, np.int64)
    for u in range(len(homes)):
        edge, shard = starts[u], np.int64(homes[u])
        while edge < starts[u + 1]:
            if loads[shard] <= per_shard:
                stop = min(edge + per_vertex, starts[u + 1])
                assigned[edge:stop] = shard
                loads[shard] += stop - edge
                edge = stop
            shard = (shard + 1) % shards  # f_k(u) = (h(u) + k) mod P
    return assigned


def table_sizes(u: np.ndarray, functions: np.ndarray, shards: int) -> tuple[int, int]:
    """The words in the paper's table of the hash functions that each u used: full, and compressed.

    Compressed, it has nothing for {0}, the highest k for a run from 0, and else the whole set.
    Only its size is needed, because training finds replicas through the directory.
    """
    firsts = np.ones(len(u), bool)  # edges come grouped by u, and in sub-chunks
    firsts[1:] = (u[1:] != u[:-1]) | (functions[1:] != functions[:-1])
    pairs = np.unique(u[firsts].astype(np.int64) * shards + functions[firsts])
    used_by, used = np.divmod(pairs, shards)
    counts = np.bincount(used_by)
    highest = used[np.cumsum(counts) - 1]
    words = np.where(highest == counts - 1, 2 * (highest > 0), 1 + counts)
    return len(counts) + len(used), int(words.sum())
