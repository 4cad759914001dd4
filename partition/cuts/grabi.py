"""GraBi (Sheng et al., ICPP 2020): bounded sub-chunks, dealt by a sequence of hash functions."""

import math
from dataclasses import dataclass

import numpy as np

from grabi.partition.cuts.base import Assignment, Cut, Piece
from grabi.partition.jit import jit
from grabi.partition.options import option


@dataclass
class GraBi(Cut):
    name = "grabi"
    layered = True

    alpha: float = option(2.0, "a sub-chunk's most edges, in mean degrees of U", least=0.01)

    def assign(self, piece: Piece) -> Assignment:
        graph, shards = piece.graph, piece.shards
        per_vertex = math.ceil(self.alpha * graph.total_edges / len(graph.users.directory))
        # Each rank keeps to its own share of the bound, so the ranks need not talk.
        per_shard = (1 + 1 / shards) * len(piece.u) / shards
        homes = piece.hash_u
        assigned = _deal(piece.starts, homes, shards, per_vertex, per_shard)

        table = FunctionTable.of(piece.u, (assigned - homes[piece.u]) % shards, shards)
        full, compressed = graph.group.total([table.full_size, table.size]).tolist()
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


@dataclass
class FunctionTable:
    """The hash functions that each u used, compressed. Sizes count ids and function numbers."""

    runs: dict[int, int]  # u used 0 to k
    sets: dict[int, list[int]]  # u skipped a function
    full_size: int

    @classmethod
    def of(cls, u: np.ndarray, functions: np.ndarray, shards: int) -> "FunctionTable":
        """From the function that placed each edge, with the edges grouped by u."""
        firsts = np.ones(len(u), bool)
        firsts[1:] = (u[1:] != u[:-1]) | (functions[1:] != functions[:-1])
        used_by, used = np.divmod(
            np.unique(u[firsts].astype(np.int64) * shards + functions[firsts]), shards
        )
        counts = np.bincount(used_by)
        stops = np.cumsum(counts)
        highest = used[stops - 1]
        unbroken = highest == counts - 1
        runs = np.flatnonzero(unbroken & (highest > 0))
        sets = {
            int(w): used[stops[w] - counts[w] : stops[w]].tolist()
            for w in np.flatnonzero(~unbroken)
        }
        return cls(
            dict(zip(runs.tolist(), highest[runs].tolist(), strict=True)),
            sets,
            len(counts) + len(used),
        )

    def functions(self, u: int) -> list[int]:
        return self.sets.get(u) or list(range(self.runs.get(u, 0) + 1))

    @property
    def size(self) -> int:
        return 2 * len(self.runs) + sum(1 + len(functions) for functions in self.sets.values())
