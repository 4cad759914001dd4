"""The edges that a model was trained on."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grabi.base.once import once
from grabi.data.directory import Directory
from grabi.data.edges import SIDES, Edges
from grabi.data.graph import Graph, Vertices
from grabi.data.sparse_rows import SparseRows
from grabi.models.user_edges import UserEdges
from grabi.native import arrays


class Seen:
    """A graph that has each edge once, on any rank, and numbers the vertices as the model does.

    If `source` is a function, it is called when the graph is first needed. Unless it `keeps_zeros`,
    an edge with the value 0 is the same as none. All ranks must call each method.
    """

    def __init__(self, source: Graph | Callable[[], Graph], keeps_zeros: bool) -> None:
        self._source, self.keeps_zeros = source, keeps_zeros

    @once
    def graph(self) -> Graph:
        if callable(self._source):
            self._source = self._source()
        return self._source

    @once
    def tallies(self) -> dict[str, dict[str, np.ndarray]]:
        """Each side's `degree`, and its `likes` if some value is not above 0."""
        values, graph = self.graph.edges.values, self.graph
        tallies = {side: {"degree": graph.degree_table(side)} for side in SIDES}
        if values is not None and graph.group.all_sum(values.min(initial=1) <= 0):
            for side in SIDES:
                tallies[side]["likes"] = self.count(side, values > 0)
        return tallies

    def count(self, side: str, chosen: np.ndarray) -> np.ndarray:
        """Count the `chosen` edges of each vertex that this rank owns."""
        vertices = self.graph.side(side)
        others = self.graph.edges[~chosen].starts(side, len(vertices))  # usually the fewer
        return vertices.directory.add_up(
            vertices.numbers, np.diff(self.graph.starts(side) - others)
        )

    def within(self, side: str, larger: Directory) -> "Seen":
        """The same edges, for a model that knows more ids. Numbers keep their order."""
        old = self.graph.side(side)
        new = Vertices(larger, larger.find(old.fetch_ids()), old.keys)
        return Seen(replace(self.graph, **{side: new}), self.keeps_zeros)  # type: ignore[arg-type]

    def partners(self, side: str) -> SparseRows:
        """The sorted numbers of what each vertex that this rank owns has seen."""
        return self._items_of_users if side == "users" else self._users_of_items

    @once
    def user_edges(self) -> UserEdges:
        """The edges of the users that this rank owns."""
        return self.at_owners(self.graph)

    def at_owners(self, graph: Graph) -> UserEdges:
        """Bring a part of the graph, or its flipped form, to the owners of its users."""
        graph = graph.send_to_owners()
        users, directory, edges = graph.users, graph.users.directory, graph.edges
        starts = np.zeros(len(directory.ids) + 1, np.int64)
        starts[users.numbers - directory.first + 1] = np.diff(graph.starts("users"))
        columns = {name: getattr(edges, name) for name in edges.others}
        if len(graph.items) != len(graph.items.directory):
            columns["items"] = arrays.take(graph.items.numbers, edges.items)
        edges = Edges.in_runs(starts.cumsum(), columns)
        return UserEdges.of(edges, len(directory.ids), self.keeps_zeros)

    @once
    def _items_of_users(self) -> SparseRows:
        return self.at_owners(self._pairs()).seen

    @once
    def _users_of_items(self) -> SparseRows:
        return self.at_owners(self._pairs().flipped()).seen

    def _pairs(self) -> Graph:
        """The graph with only the columns that decide what is seen, so that less has to travel."""
        graph, values = self.graph, self.graph.edges.values
        if values is None or self.keeps_zeros or not graph.group.all_sum(not values.all()):
            values = None
        unused = dict.fromkeys({*graph.edges.others} - {"items", "values", "targets"})
        return Graph(graph.users, graph.items, graph.edges.with_columns(values=values, **unused))
