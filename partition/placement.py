"""A cut applied to a graph: the shard of each edge, and the replicas and masters that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grabi.config.cuts import Cut
from grabi.data.edges import SIDES
from grabi.data.graph import Graph
from grabi.data.hashing import GOLDEN, salt, uniform
from grabi.native import arrays
from grabi.partition import cuts
from grabi.partition.cuts.base import Piece


@dataclass
class Replicas:
    """The replicas of the vertices that this rank owns, sorted by vertex.

    `rows`, `shards` and `edges` give each replica's row in the directory, shard and edge count.
    """

    rows: np.ndarray
    shards: np.ndarray
    edges: np.ndarray
    masters: np.ndarray  # per owned vertex: the shard of its master


@dataclass
class Placement:
    """A cut's result: each of `graph`'s local edges belongs to the shard `assigned[edge]`."""

    graph: Graph
    shards: int
    assigned: np.ndarray
    replicas: dict[str, Replicas]
    notes: dict[str, Any]

    def __post_init__(self) -> None:
        self.group = self.graph.group

    def statistics(self) -> dict[str, Any]:
        """Measure the cut's mirrors and balance, for summary.json. All ranks must call it."""
        group = self.group
        vertices = sum(len(self.graph.side(side).directory) for side in SIDES)
        replicas = group.all_sum(sum(len(some.rows) for some in self.replicas.values()))
        loads = group.all_sum(edges_per_shard(self.assigned, self.shards))
        return {
            "mirrors": replicas - vertices,
            "replication_factor": replicas / vertices,
            "edge_imbalance": float(loads.max() / loads.mean()),
            **self.notes,
        }


def edges_per_shard(assigned: np.ndarray, shards: int) -> np.ndarray:
    return np.array([len(assigned)]) if shards == 1 else np.diff(arrays.offsets(assigned, shards))


def apply_cut(graph: Graph, cut: Cut, shards: int, seed: int) -> Placement:
    """Run `cut` on `graph`, and find the replicas and masters. All ranks must call it."""
    assigned, masters, notes = np.zeros(len(graph.edges), np.int16), {}, {}
    if shards > 1:
        favourite = graph.favourite(cut.favourite)
        graph = (graph if favourite == "users" else graph.flipped()).gather_users()
        assignment = cuts.assign(cut, Piece(graph, shards, seed))
        assigned = assignment.shards
        masters[favourite] = assignment.masters
        notes = assignment.notes
        if assignment.masters is not None:
            masters[favourite] = graph.users.directory.add_up(
                graph.users.numbers, assignment.masters
            )
        if favourite == "items":
            assigned = arrays.grouped(assigned, graph.edges.items, graph.starts("items"))
            graph = graph.flipped()
    replicas = {
        side: find_replicas(graph, side, assigned, shards, masters.get(side), seed)
        for side in SIDES
    }
    return Placement(graph, shards, assigned, replicas, notes)


def find_replicas(
    graph: Graph,
    side: str,
    assigned: np.ndarray,
    shards: int,
    masters: np.ndarray | None,
    seed: int = 0,
) -> Replicas:
    """Find the replicas of this rank's vertices on one side. All ranks must call it.

    `masters` gives each owned vertex's master shard. If it is None, the masters are chosen here.
    """
    if shards == 1:
        edges = graph.degree_table(side)
        first = np.zeros(len(edges), np.int16)
        return Replicas(np.arange(len(edges)), first, edges, first)
    codes, edges = graph.tally(side, assigned, shards)
    rows, replica_shards = codes // shards, (codes % shards).astype(np.int16)
    if masters is None:
        # Prefer the replica with the most edges. Noise keeps the largest shard from winning all.
        keys = graph.side(side).directory.keys[rows] + replica_shards.astype(np.uint64) * GOLDEN
        masters = replica_shards[
            arrays.best_of_runs(rows, edges * (1 + uniform(keys, salt(seed, "master"))))
        ]
    return Replicas(rows, replica_shards, edges, masters.astype(np.int16))
