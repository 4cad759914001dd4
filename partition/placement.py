"""A cut applied to a graph: the shard of each edge, and the replicas and masters that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grabi.partition import arrays
from grabi.partition.cuts.base import Cut, Piece
from grabi.partition.edges import SIDES
from grabi.partition.graph import Graph
from grabi.partition.hashing import GOLDEN, salt, uniform
from grabi.partition.jit import jit


@dataclass
class Replicas:
    """The replicas of the vertices that this rank owns, sorted by vertex."""

    rows: np.ndarray
    shards: np.ndarray
    edges: np.ndarray
    masters: np.ndarray  # a table: the shard of each vertex's master


@dataclass
class Placement:
    """Each of `graph`'s local edges belongs to the shard `assigned[edge]`."""

    graph: Graph
    shards: int
    assigned: np.ndarray
    replicas: dict[str, Replicas]
    notes: dict[str, Any]

    def __post_init__(self) -> None:
        self.group = self.graph.group

    def statistics(self) -> dict[str, Any]:
        group = self.group
        vertices = sum(len(self.graph.side(side).directory) for side in SIDES)
        replicas = group.total(sum(len(some.rows) for some in self.replicas.values()))
        loads = group.total(np.diff(arrays.offsets(self.assigned, self.shards)))
        return {
            "mirrors": replicas - vertices,
            "replication_factor": replicas / vertices,
            "edge_imbalance": float(loads.max() / loads.mean()),
            **self.notes,
        }


def favourite_side(graph: Graph, cut: Cut) -> str:
    if cut.favourite != "auto":
        return cut.favourite
    return max(SIDES, key=lambda side: len(graph.side(side).directory))


def place(graph: Graph, cut: Cut, shards: int, seed: int) -> Placement:
    """Cut a graph that has all of each user's edges on one rank."""
    masters: dict[str, np.ndarray | None] = dict.fromkeys(SIDES)
    notes = {}
    if shards == 1:
        assigned = np.zeros(len(graph.edges), np.int16)
    else:
        favourite = favourite_side(graph, cut)
        if favourite == "items":
            graph = graph.flipped().at_owners()
        assignment = cut.assign(Piece(graph, shards, seed))
        assigned, masters[favourite], notes = (
            assignment.shards,
            assignment.masters,
            assignment.notes,
        )
        if favourite == "items":
            assigned = arrays.grouped(assigned, graph.edges.items, graph.starts("items"))
            graph = graph.flipped()
    replicas = {
        side: find_replicas(graph, side, assigned, shards, masters[side], seed) for side in SIDES
    }
    return Placement(graph, shards, assigned, replicas, notes)


def find_replicas(
    graph: Graph,
    side: str,
    assigned: np.ndarray,
    shards: int,
    masters: np.ndarray | None = None,
    seed: int = 0,
) -> Replicas:
    vertices, starts = graph.side(side), graph.starts(side)
    if side == "items" and shards > 1:
        assigned = arrays.grouped(assigned, graph.edges.items, starts)
    local, on, edges = count_by_shard(starts, assigned, shards)

    route, rows = vertices.directory.visit(vertices.numbers[local])
    pairs, place = np.unique(rows.astype(np.int64) * shards + route.send(on), return_inverse=True)
    rows, edges = pairs // shards, np.bincount(place, route.send(edges)).astype(np.int64)
    if masters is None:
        # More edges make a better master, and chance keeps the largest shard from winning all.
        keys = vertices.directory.keys[rows] + (pairs % shards).astype(np.uint64) * GOLDEN
        scores = edges * (1 + uniform(keys, salt(seed, "master")))
    else:
        scores = np.bincount(place, route.send(masters[local] == on))
    on = (pairs % shards).astype(np.int16)
    return Replicas(rows, on, edges, on[_best_of_runs(rows, scores.astype(np.float64))])


@jit
def count_by_shard(
    starts: np.ndarray, assigned: np.ndarray, shards: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(vertex, shard, edges) for each shard that has some of a vertex's run of edges."""
    most = np.minimum(np.diff(starts), shards).sum()
    vertices, on, edges = (
        np.empty(most, np.int32),
        np.empty(most, np.int16),
        np.zeros(most, np.int32),
    )
    slots = np.full(shards, -1)
    found = 0
    for vertex in range(len(starts) - 1):
        first = found
        for shard in assigned[starts[vertex] : starts[vertex + 1]]:
            if slots[shard] < first:
                slots[shard], vertices[found], on[found] = found, vertex, shard
                found += 1
            edges[slots[shard]] += 1
    return vertices[:found], on[:found], edges[:found]


@jit
def _best_of_runs(rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    best = np.full(rows[-1] + 1 if len(rows) else 0, -1)
    for position, row in enumerate(rows):
        if best[row] < 0 or scores[position] > scores[best[row]]:
            best[row] = position
    return best
