"""Count what each shard of a cut holds and exchanges. These counts are the cost model's input."""

from dataclasses import dataclass, fields

import numpy as np

from grabi.data.edges import SIDES, other
from grabi.partition.placement import Placement, Replicas, edges_per_shard
from grabi.partition.whole import edge_shards


@dataclass
class SideCounts:
    """The counts for one side, as arrays with an entry per shard.

    With mini-batches, a vertex counts once for each batch that is expected to touch it.
    """

    edges: np.ndarray
    split_edges: np.ndarray  # edges of vertices that are spread over several shards
    masters: np.ndarray
    mirrors: np.ndarray
    mirrored: np.ndarray  # other shards' mirrors of this shard's masters
    readers: np.ndarray  # rows that this shard fetches, as neighbours of whole vertices
    read: np.ndarray  # rows that other shards fetch from this one

    def scaled(self, vertices: float, copies: float, edges: float) -> "SideCounts":
        """Multiply the counts of masters by `vertices`, of edges by `edges`, else by `copies`."""
        factors = {"edges": edges, "split_edges": edges, "masters": vertices}
        return SideCounts(
            *(getattr(self, f.name) * factors.get(f.name, copies) for f in fields(self))
        )


Counts = dict[str, SideCounts]


def count(
    placement: Placement, degrees: dict[str, np.ndarray], batches: int = 1, whole: int = 0
) -> Counts:
    """Count each shard's edges and replicas. All ranks must call it.

    `degrees` has the degrees of each side's owned vertices. Vertices of degree up to `whole` also
    have all their edges at their masters (see `partition.whole`).
    """
    graph, shards = placement.graph, placement.shards
    computed_on = {
        side: edge_shards(
            graph, side, placement.assigned, degrees[side], placement.replicas[side].masters, whole
        )
        for side in SIDES
    }

    def per_shard(where: np.ndarray, edges: np.ndarray | None = None) -> np.ndarray:
        touched = (
            None if edges is None or batches == 1 else batches * (1 - (1 - 1 / batches) ** edges)
        )
        return np.bincount(where, touched, shards).astype(np.float64)

    counts = {}
    for side, replicas in placement.replicas.items():
        masters = replicas.masters[replicas.rows]
        split = degrees[side][replicas.rows] > whole
        partial = split & (replicas.edges < degrees[side][replicas.rows])
        mirrors = split & (replicas.shards != masters)
        rows, readers = np.empty((2, 0), np.int64)
        if whole:
            needed = graph.tally(side, computed_on[other(side)], shards)[0]
            rows, readers = _missing(needed, replicas, split | (replicas.shards == masters), shards)
        mine = [
            edges_per_shard(computed_on[side], shards),
            np.bincount(replicas.shards[partial], replicas.edges[partial], shards),
            per_shard(replicas.masters, degrees[side]),
            per_shard(replicas.shards[mirrors], replicas.edges[mirrors]),
            per_shard(masters[mirrors], replicas.edges[mirrors]),
            per_shard(readers),
            per_shard(replicas.masters[rows]),
        ]
        counts[side] = SideCounts(*placement.group.all_sum(np.array(mine, np.float64)))
    return counts


def _missing(
    needed: np.ndarray, replicas: Replicas, kept: np.ndarray, shards: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (row, shard) pairs in the sorted codes `needed` that have no `kept` replica."""
    held = np.append(replicas.rows[kept] * shards + replicas.shards[kept], np.iinfo(np.int64).max)
    return np.divmod(needed[held[np.searchsorted(held, needed)] != needed], shards)
