"""One rank's part of a bipartite graph, and how its edges move to other ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from grabi.comm import Group
from grabi.comm.route import Route
from grabi.data.directory import Directory
from grabi.data.edges import SIDES, Edges
from grabi.data.hashing import uniform_pairs
from grabi.data.sorting import flipped_edges, sort_runs, sorted_edges
from grabi.native import arrays

BLOCK_EDGES = 1 << 20


@dataclass(eq=False)
class Vertices:
    """The vertices of one side that this rank's edges touch, in the order of their numbers."""

    directory: Directory
    numbers: np.ndarray
    keys: np.ndarray

    @classmethod
    def fetch(cls, directory: Directory, numbers: np.ndarray) -> "Vertices":
        """Build the vertices of `numbers`, fetching their keys. All ranks must call it."""
        return cls(directory, numbers, directory.fetch(directory.keys, numbers))

    def __len__(self) -> int:
        return len(self.numbers)

    def fetch_ids(self) -> pa.LargeStringArray:
        return self.directory.fetch_ids(self.numbers)


@dataclass(eq=False)
class Graph:
    """One rank's edges, with the vertices that they touch.

    `edges` hold indices into `users` and `items`, and are sorted by user and then item. Methods
    that send or count across ranks are collective: all ranks must call them.
    """

    users: Vertices
    items: Vertices
    edges: Edges

    def __post_init__(self) -> None:
        self._starts: dict[str, np.ndarray] = {}

    @classmethod
    def of(cls, users: Directory, items: Directory, edges: Edges) -> "Graph":
        """Build a graph from `edges`, whose ends are directory numbers. `edges` is consumed."""
        sides = [
            Vertices.fetch(directory, arrays.distinct(edges.ends(side), len(directory)))
            for side, directory in zip(SIDES, (users, items), strict=True)
        ]
        return cls(sides[0], sides[1], sorted_edges([edges], *map(len, sides)))

    @property
    def group(self) -> Group:
        return self.users.directory.group

    @cached_property
    def total_edges(self) -> int:
        return self.group.all_sum(len(self.edges))

    def side(self, side: str) -> Vertices:
        return self.users if side == "users" else self.items

    def favourite(self, choice: str) -> str:
        """Return the side that a cut keeps together: `choice`, or for `auto` the larger side."""
        return (
            max(SIDES, key=lambda side: len(self.side(side).directory))
            if choice == "auto"
            else choice
        )

    def starts(self, side: str) -> np.ndarray:
        """Return where each vertex's local edges start when grouped by `side`. Not collective."""
        if side not in self._starts:
            self._starts[side] = self.edges.starts(side, len(self.side(side)))
        return self._starts[side]

    def degree_table(self, side: str) -> np.ndarray:
        """Return the degree of each vertex that this rank owns."""
        vertices = self.side(side)
        return vertices.directory.add_up(vertices.numbers, np.diff(self.starts(side)))

    def degrees(self, side: str) -> np.ndarray:
        """Return the degree, over all ranks, of each vertex that this rank's edges touch."""
        return self.side(side).directory.fetch(self.degree_table(side), self.side(side).numbers)

    def draws(self, salt: np.uint64) -> Iterator[np.ndarray]:
        """Yield, in blocks, a number in [0, 1) per edge that hashes its ids. Not collective."""
        for edges in self.edges.blocks():
            yield uniform_pairs(self.users.keys, self.items.keys, edges.users, edges.items, salt)

    def draw(self, salt: np.uint64) -> np.ndarray:
        return np.concatenate([*self.draws(salt)])

    def only(self, kept: np.ndarray) -> "Graph":
        """Return the graph of the `kept` edges. Vertices left without edges are dropped."""
        return self._without_isolated_vertices(self.edges[kept])

    def reduced_to(self, kept: np.ndarray) -> "Graph":
        """Do the same as `only` in half the memory. This graph cannot be used afterwards."""
        self.edges.keep(kept)
        return self._without_isolated_vertices(self.edges)

    def _without_isolated_vertices(self, edges: Edges) -> "Graph":
        rows = {"items": arrays.distinct(edges.items, len(self.items))}
        if edges.runs is None:
            rows["users"] = arrays.distinct(edges.users, len(self.users))
        else:
            rows["users"] = np.flatnonzero(np.diff(edges.runs))
            columns = {name: getattr(edges, name) for name in edges.others}
            edges = Edges.in_runs(np.append(edges.runs[rows["users"]], len(edges)), columns)
        users, items = (
            Vertices.fetch(*self.side(side).directory.only(self.side(side).numbers[rows[side]]))
            for side in SIDES
        )
        return Graph(users, items, edges)

    def flipped(self) -> "Graph":
        """Return the transposed graph: the same local edges, with users and items swapped."""
        return Graph(self.items, self.users, flipped_edges(self.edges, len(self.items)))

    def send_to_owners(self) -> "Graph":
        """Move all of each user's edges to the rank that owns the user."""
        return self.send_users(self.users.directory.owners(self.users.numbers))

    def gather_users(self) -> "Graph":
        """Move all of each user's edges to one rank: if known, the one that read most of them."""
        if self.edges.origins is None:
            return self.send_to_owners()
        return self.send_users(self.majority(self.group.size))

    def majority(self, parts: int) -> np.ndarray:
        """Return for each user which of `parts` equal parts of the input had most of its edges."""
        assert self.edges.origins is not None
        labels = (self.edges.origins * np.float64(parts)).astype(np.int16)
        pairs, counts = self.tally("users", labels, parts)
        winners = pairs[arrays.best_of_runs(pairs // parts, counts.astype(np.float64))] % parts
        return self.users.directory.fetch(winners, self.users.numbers)

    def tally(self, side: str, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Count the edges by vertex and label, for the vertices that this rank owns.

        Return the sorted codes row·count + label that occur, and the number of edges of each.
        """
        vertices, starts = self.side(side), self.starts(side)
        if side == "items" and count > 1:
            labels = arrays.grouped(labels, self.edges.items, starts)
        local, found, edges = arrays.count_in_runs(starts, labels, count)
        route, rows = vertices.directory.visit(vertices.numbers[local])
        codes, edges = rows.astype(np.int64) * count + route.send(found), route.send(edges)
        if self.group.size == 1:
            return codes, edges
        order = np.argsort(codes, kind="stable")  # merges each sender's sorted run
        firsts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        return codes[order[firsts]], np.add.reduceat(edges[order], firsts)

    def send_users(self, destinations: np.ndarray) -> "Graph":
        """Move each user's edges to the rank `destinations[user]`."""
        if not self.group.all_sum((destinations != self.group.rank).sum()):
            return self
        return self.send_edges(destinations.astype(np.int16).repeat(np.diff(self.starts("users"))))

    def send_edges(self, destinations: np.ndarray, copies: int = 1) -> "Graph":
        """Move each edge to the rank `destinations[edge]`, and to the `copies` − 1 ranks after it.

        Each user's edge count is sent first. The edges follow in bounded blocks and are written
        straight to their final positions, so a rank needs little more memory than its old and new
        edges take.
        """
        group, directory = self.group, self.users.directory
        rows, ranks, counts = arrays.count_in_runs(self.starts("users"), destinations, group.size)
        routes = [Route(group, ranks + copy) for copy in range(copies)]
        run_users = np.concatenate([route.send(self.users.numbers[rows]) for route in routes])
        run_lengths = np.concatenate([route.send(counts) for route in routes])
        users = arrays.distinct(run_users, len(directory))
        degrees = np.bincount(run_users, run_lengths, len(users)).astype(np.int64)
        starts = np.concatenate([[0], degrees.cumsum()])

        names, cursors = self.edges.others, starts[:-1].copy()
        columns = {name: np.empty(starts[-1], getattr(self.edges, name).dtype) for name in names}
        for block in group.blocks(len(self.edges), BLOCK_EDGES):
            outgoing = self.edges[block]
            for side in SIDES:
                setattr(outgoing, side, arrays.take(self.side(side).numbers, outgoing.ends(side)))
            for copy in range(copies):
                received = outgoing.map(Route(group, destinations[block] + copy).send)
                positions = arrays.next_places(users.searchsorted(received.users), cursors)
                for name, column in columns.items():
                    column[positions] = getattr(received, name)

        items = arrays.distinct(columns["items"], len(self.items.directory))
        if len(users) < len(run_users):  # some user's edges came from several ranks
            sort_runs(starts, columns, len(items))
        sides = Vertices.fetch(directory, users), Vertices.fetch(self.items.directory, items)
        return Graph(*sides, Edges.in_runs(starts, columns))
