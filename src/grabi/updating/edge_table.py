"""A model's edges in a form that is quick to change. All ranks must call each method."""

from dataclasses import dataclass

import numpy as np

from grabi.data.directory import Directory
from grabi.data.edges import Edges
from grabi.data.graph import Graph, Vertices
from grabi.data.sparse_rows import places_of
from grabi.native import arrays


@dataclass(frozen=True)
class EdgeTable:
    """A run of edges for each user that this rank owns, sorted by the items' numbers."""

    users: Directory
    items: Directory
    starts: np.ndarray
    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, graph: Graph, users: Directory, items: Directory) -> "EdgeTable":
        """The directories must have all of the graph's ids, and may have more."""
        graph = graph.send_to_owners()
        rows, numbers = (
            directory.find(own.fetch_ids()) if directory is not own.directory else own.numbers
            for directory, own in ((users, graph.users), (items, graph.items))
        )
        starts = np.zeros(len(users.ids) + 1, np.int64)
        starts[rows - users.first + 1] = np.diff(graph.starts("users"))
        columns = {name: getattr(graph.edges, name) for name in graph.edges.others}
        columns.pop("origins", None)
        columns["items"] = arrays.take(numbers, columns["items"])
        return cls(users, items, starts.cumsum(), columns)

    def edges_of(self, rows: np.ndarray) -> tuple[Edges, np.ndarray]:
        """The edges of these sorted rows of users, and their places in the table."""
        starts, places = places_of(self.starts, rows.astype(np.int32))
        columns = {name: column[places] for name, column in self.columns.items()}
        return Edges(rows.astype(np.int32).repeat(np.diff(starts)), **columns), places

    def with_edges(self, edges: Edges) -> "EdgeTable":
        """Put in sorted, distinct edges with the table's columns.

        They replace any of their pairs.
        """
        old, _ = self.edges_of(np.unique(edges.users))
        before = np.searchsorted(pair_codes(old), pair_codes(edges))
        places = self.starts[edges.users] + before - np.searchsorted(old.users, edges.users)
        are_new = np.append(pair_codes(old), -1)[before] != pair_codes(edges)
        columns = {}
        for name, column in self.columns.items():
            given = getattr(edges, name)
            wide = column.astype(given.dtype, copy=False)
            columns[name] = np.insert(wide, places[are_new], given[are_new])
            columns[name][places + are_new.cumsum() - are_new] = given
        starts = self.starts + arrays.offsets(edges.users[are_new], len(self.users.ids))
        return EdgeTable(self.users, self.items, starts, columns)

    def graph(self) -> Graph:
        rows, items = np.flatnonzero(np.diff(self.starts)), self.columns["items"].copy()
        sides = (
            Vertices.fetch(self.users, (rows + self.users.first).astype(np.int32)),
            Vertices.fetch(self.items, arrays.distinct(items, len(self.items))),
        )
        starts = np.append(self.starts[rows], self.starts[-1])
        return Graph(*sides, Edges.in_runs(starts, self.columns | {"items": items}))


def pair_codes(edges: Edges) -> np.ndarray:
    """An integer for each pair, which sorts as edges do."""
    return (edges.users.astype(np.int64) << 32) + edges.items
