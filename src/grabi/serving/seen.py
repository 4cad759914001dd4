"""The pairs that a model was trained on."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grabi.base.once import once
from grabi.config.algorithms import Algorithm
from grabi.data.directory import Directory
from grabi.data.edges import SIDES
from grabi.data.graph import Graph, Vertices
from grabi.native import arrays
from grabi.serving.lists import Lists, Pasts


class Seen:
    """The pairs are parsed when they are first needed, if `source` is a function.

    The graph has each pair once, on any rank, and numbers the vertices as the model does.
    """

    def __init__(self, source: Graph | Callable[[], Graph], algo: Algorithm) -> None:
        self._source, self.algo = source, algo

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
        """The table of how many of the `chosen` edges each vertex has."""
        vertices = self.graph.side(side)
        others = self.graph.edges[~chosen].starts(side, len(vertices))  # usually the fewer
        return vertices.directory.add_up(
            vertices.numbers, np.diff(self.graph.starts(side) - others)
        )

    def within(self, side: str, larger: Directory) -> "Seen":
        """The same pairs, for a model that knows more ids. Numbers keep their order."""
        old = self.graph.side(side)
        new = Vertices(larger, larger.find(old.fetch_ids()), old.keys)
        return Seen(replace(self.graph, **{side: new}), self.algo)  # type: ignore[arg-type]

    def lists(self, side: str) -> Lists:
        """The sorted numbers of what each vertex that this rank owns has seen."""
        return self._of_users if side == "users" else self._of_items

    @once
    def pasts(self) -> Pasts:
        """Of the users that this rank owns."""
        return self._pasts(self.graph)

    @once
    def _of_users(self) -> Lists:
        return self._pasts(self._without_values()).seen

    @once
    def _of_items(self) -> Lists:
        return self._pasts(self._without_values().flipped()).seen

    def _without_values(self) -> Graph:
        """Only what decides which items are seen, so that less has to travel."""
        edges = copy.copy(self.graph.edges)
        edges.weights = edges.recents = None
        if self.algo.task == "ratings" or edges.values is None or self._has_no_zeros():
            edges.values = None
        return Graph(self.graph.users, self.graph.items, edges)

    def _has_no_zeros(self) -> bool:
        values = self.graph.edges.values
        return values is None or not self.graph.group.all_sum(not values.all())

    def _pasts(self, graph: Graph) -> Pasts:
        graph = graph.send_to_owners()
        users, directory = graph.users, graph.users.directory
        edges = copy.copy(graph.edges)
        if len(users) != len(directory.ids):
            edges.users = arrays.take(users.numbers - directory.first, edges.users)
        if len(graph.items) != len(graph.items.directory):
            edges.items = arrays.take(graph.items.numbers, edges.items)
        return Pasts.of(edges, len(directory.ids), self.algo)
