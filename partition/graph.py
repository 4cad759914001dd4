"""One rank's part of a bipartite graph, and how its edges move to other ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from grabi.partition import arrays
from grabi.partition.comm import Group
from grabi.partition.directory import Directory
from grabi.partition.edges import SIDES, Edges
from grabi.partition.hashing import uniform_pairs
from grabi.partition.route import Route

BLOCK_EDGES = 1 << 20


@dataclass(eq=False)
class Vertices:
    """The vertices of one side that this rank's edges touch, in the order of their numbers."""

    directory: Directory
    numbers: np.ndarray

    def __post_init__(self) -> None:
        self.keys = self.directory.fetch(self.directory.keys, self.numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    def fetch_ids(self) -> pa.LargeStringArray:
        return self.directory.fetch_ids(self.numbers)


@dataclass(eq=False)
class Graph:
    """`edges` index `users` and `items`, and are sorted by both. Methods are collective."""

    users: Vertices
    items: Vertices
    edges: Edges

    @classmethod
    def of(cls, users: Directory, items: Directory, edges: Edges) -> "Graph":
        """Take over `edges`, whose ends are numbers in the two directories."""
        graph = cls(
            Vertices(users, arrays.distinct(edges.users, len(users))),
            Vertices(items, arrays.distinct(edges.items, len(items))),
            edges,
        )
        edges.sort(len(graph.users), len(graph.items))
        return graph

    @property
    def group(self) -> Group:
        return self.users.directory.group

    @cached_property
    def total_edges(self) -> int:
        return self.group.total(len(self.edges))

    def side(self, side: str) -> Vertices:
        return self.users if side == "users" else self.items

    def starts(self, side: str) -> np.ndarray:
        """Where each vertex's edges start, if they are grouped by `side`. Not collective."""
        return arrays.offsets(self.edges.ends(side), len(self.side(side)))

    def degree_table(self, side: str) -> np.ndarray:
        """The degree of each vertex that this rank owns."""
        vertices = self.side(side)
        return vertices.directory.add_up(vertices.numbers, np.diff(self.starts(side)))

    def degrees(self, side: str) -> np.ndarray:
        """The degree, over all ranks, of each vertex here."""
        return self.side(side).directory.fetch(self.degree_table(side), self.side(side).numbers)

    def draw(self, salt: np.uint64) -> np.ndarray:
        """A number in [0, 1) per edge, fixed by its two ids. Not collective."""
        edges = self.edges
        return uniform_pairs(self.users.keys, self.items.keys, edges.users, edges.items, salt)

    def only(self, kept: np.ndarray) -> "Graph":
        """The graph of some edges. Vertices that lose all of theirs leave the directories."""
        edges = self.edges[kept]

        def remaining(side: str) -> Vertices:
            vertices = self.side(side)
            rows = arrays.distinct(edges.ends(side), len(vertices))
            return Vertices(*vertices.directory.only(vertices.numbers[rows]))

        return Graph(remaining("users"), remaining("items"), edges)

    def flipped(self) -> "Graph":
        """The same local edges, with the items in the users' place."""
        edges = Edges(self.edges.items, self.edges.users, self.edges.values, self.edges.times)
        edges.group_by("users", len(self.items))
        return Graph(self.items, self.users, edges)

    def at_owners(self) -> "Graph":
        """All of each user's edges on the rank that owns the user."""
        return self.gathered(self.users.directory.owners(self.users.numbers))

    def gathered(self, homes: np.ndarray) -> "Graph":
        """Each user's edges on the rank `homes[user]`."""
        if not self.group.total((homes != self.group.rank).sum()):
            return self
        return self.moved(arrays.take(homes.astype(np.int16), self.edges.users))

    def moved(self, destinations: np.ndarray, copies: int = 1) -> "Graph":
        """Each edge on the rank `destinations[edge]`, and on the `copies` − 1 ranks after it."""
        return Graph.of(self.users.directory, self.items.directory, self.sent(destinations, copies))

    def sent(self, destinations: np.ndarray, copies: int = 1) -> Edges:
        """The edges that arrive, unsorted and by vertex number. They travel in bounded blocks."""
        group = self.group
        sends = np.diff(arrays.offsets(destinations, group.size))
        sends = np.sum([np.roll(sends, copy) for copy in range(copies)], axis=0)
        length = sum(group.swap_counts(sends.tolist()))
        arrived = self.edges.map(lambda column: np.empty(length, column.dtype))
        filled = 0
        for block in group.blocks(len(self.edges), BLOCK_EDGES):
            leaving = self.edges[block]
            for side in SIDES:
                setattr(leaving, side, arrays.take(self.side(side).numbers, leaving.ends(side)))
            for copy in range(copies):
                received = leaving.map(Route(group, destinations[block] + copy).send)
                for name in arrived.names:
                    getattr(arrived, name)[filled : filled + len(received)] = getattr(
                        received, name
                    )
                filled += len(received)
        return arrived
