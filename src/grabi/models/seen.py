"""The edges that a model was trained on."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grabi.base.once import once
from grabi.data.directory import Directory
from grabi.data.edges import SIDES, Edges
from grabi.data.graph import Graph, Vertices
from grabi.data.sparse_rows import SparseRows
from grabi.models.scale import Scale
from grabi.models.user_edges import UserEdges
from grabi.native import arrays
from grabi.native.grouping import add_counts


class Seen:
    """A graph that has each edge once, on any rank, and numbers the vertices as the model does.

    If `source` is a function, it is called when the graph is first needed. All ranks must call
    each method.
    """

    def __init__(
        self,
        source: Graph | Callable[[], Graph],
        predicts_ratings: bool,
        dislike_below: float | None,
    ) -> None:
        self._source, self._predicts_ratings = source, predicts_ratings
        self._scale = Scale(dislike_below=dislike_below)
        #: Whether an edge with the value 0 is a rating. Otherwise it is the same as no edge.
        self.keeps_zeros = predicts_ratings or dislike_below is not None

    def of_graph(self, graph: Graph) -> "Seen":
        """Other edges, whose values mean the same."""
        return Seen(graph, self._predicts_ratings, self._scale.dislike_below)

    def liked(self, edges: Edges) -> np.ndarray | None:
        """A mask of the edges that are positive feedback. None means that all are."""
        return None if edges.values is None else self._scale.liked(edges.values)

    @once
    def graph(self) -> Graph:
        if callable(self._source):
            self._source = self._source()
        return self._source

    @once
    def tallies(self) -> dict[str, dict[str, np.ndarray]]:
        """Each side's `degree` and `popularity`, and its `likes` if not all edges are liked."""
        liked, graph = self.liked(self.graph.edges), self.graph
        tallies = {side: {"degree": graph.degree_table(side)} for side in SIDES}
        if liked is not None and graph.group.all_sum(not liked.all()):
            for side in SIDES:
                tallies[side]["likes"] = self.count(side, liked)
        for side, columns in tallies.items():
            weighted = graph.edges.weights is not None
            totals = (
                self.weigh(side, liked) if weighted else columns.get("likes", columns["degree"])
            )
            columns["popularity"] = totals.astype(np.float32)
        return tallies

    def weigh(self, side: str, chosen: np.ndarray | None) -> np.ndarray:
        """Add up the weights of the `chosen` edges of each vertex that this rank owns."""
        vertices, edges = self.graph.side(side), self.graph.edges
        sums = np.zeros(len(vertices))
        for some in edges.blocks(chosen):
            sums += np.bincount(some.ends(side), some.weights, len(vertices))
        return vertices.directory.add_up(vertices.numbers, sums)

    def count(self, side: str, chosen: np.ndarray) -> np.ndarray:
        """Count the `chosen` edges of each vertex that this rank owns."""
        vertices, edges = self.graph.side(side), self.graph.edges.with_columns(values=None)
        counts = np.zeros(len(vertices), np.int64)
        for some in edges.blocks(chosen):
            add_counts(some.ends(side), counts)
        return vertices.directory.add_up(vertices.numbers, counts)

    def within(self, side: str, larger: Directory) -> "Seen":
        """The same edges, for a model that knows more ids. Numbers keep their order."""
        old = self.graph.side(side)
        new = Vertices(larger, larger.find(old.fetch_ids()), old.keys)
        return self.of_graph(replace(self.graph, **{side: new}))  # type: ignore[arg-type]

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
