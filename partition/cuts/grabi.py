"""GraBi (Sheng et al., ICPP 2020): split a u's edges into bounded chunks, placed by hashing."""

import math

import numpy as np

from grabi.config.cuts import GraBi
from grabi.native.jit import jit
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: GraBi, piece: Piece) -> Assignment:
    graph, shards = piece.graph, piece.shards
    per_vertex = math.ceil(cut.alpha * graph.total_edges / len(graph.users.directory))
    # Each rank enforces its own share of the bound, so no communication is needed.
    per_shard = (1 + 1 / shards) * len(piece.u) / shards
    hashed = piece.hash_u
    assigned = _assign_chunks(piece.starts, hashed, shards, per_vertex, per_shard)

    sizes = table_sizes(piece.u, (assigned - hashed[piece.u]) % shards, shards)
    full, compressed = graph.group.all_sum(sizes).tolist()
    notes = {"table_words": compressed, "table_saving": 1 - compressed / full}
    return Assignment(assigned, masters=assigned[piece.starts[:-1]], notes=notes)


@jit
def _assign_chunks(
    starts: np.ndarray, hashed: np.ndarray, shards: int, per_vertex: int, per_shard: float
) -> np.ndarray:
    """Give each chunk of a u's edges to the next shard that is not full, from `hashed[u]` on."""
    assigned = np.empty(starts[-1], np.int16)
    loads = np.zeros(shards, np.int64)
    for u in range(len(hashed)):
        edge, shard = starts[u], np.int64(hashed[u])
        while edge < starts[u + 1]:
            if loads[shard] <= per_shard:
                stop = min(edge + per_vertex, starts[u + 1])
                assigned[edge:stop] = shard
                loads[shard] += stop - edge
                edge = stop
            shard = (shard + 1) % shards  # f_k(u) = (h(u) + k) mod P
    return assigned


def table_sizes(u: np.ndarray, functions: np.ndarray, shards: int) -> tuple[int, int]:
    """Return the size in words of the paper's table of hash functions, full and compressed.

    The table lists the functions f_k that each u used. Compressed, it stores nothing for {0}, the
    highest k for a run from 0, and otherwise the whole set. Only its size is computed, because
    training finds replicas through the directory.
    """
    firsts = np.ones(len(u), bool)  # edges come grouped by u, and in sub-chunks
    firsts[1:] = (u[1:] != u[:-1]) | (functions[1:] != functions[:-1])
    pairs = np.unique(u[firsts].astype(np.int64) * shards + functions[firsts])
    used_by, used = np.divmod(pairs, shards)
    counts = np.bincount(used_by)
    highest = used[np.cumsum(counts) - 1]
    words = np.where(highest == counts - 1, 2 * (highest > 0), 1 + counts)
    return len(counts) + len(used), int(words.sum())
