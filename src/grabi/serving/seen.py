"""The pairs that a model was trained on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from grabi.base.once import once
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES
from grabi.data.graph import Graph
from grabi.native import arrays
from grabi.native.jit import jit


@dataclass
class Lists:
    """Row r lists `entries[starts[r]:starts[r + 1]]`."""

    starts: np.ndarray
    entries: np.ndarray

    @classmethod
    def empty(cls, rows: int) -> "Lists":
        return cls(np.zeros(rows + 1, np.int64), np.empty(0, np.int32))

    def pick(self, rows: np.ndarray) -> "Lists":
        """The lists of `rows`, and an empty one for UNKNOWN."""
        return Lists(*_picked(self.starts, self.entries, rows.astype(np.int32, copy=False)))

    def each_with(self, entries: np.ndarray) -> "Lists":
        """Every list, with `entries` at its end."""
        rows = len(self.starts) - 1
        places = self.starts[1:].repeat(len(entries))
        longer = np.insert(self.entries, places, np.tile(entries, rows))
        return Lists(self.starts + len(entries) * np.arange(rows + 1), longer)

    def contain(self, rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Whether each entry is in its row's list, which must be sorted."""
        return (
            arrays.find_in_runs(
                self.starts, self.entries, rows.astype(np.int32), entries.astype(np.int32)
            )
            >= 0
        )


class Seen:
    """The pairs are parsed when they are first needed, if `source` is a function.

    The graph has each pair once, on any rank, and numbers the vertices as the model does.
    """

    def __init__(self, source: Graph | Callable[[], Graph], zeros_count: bool) -> None:
        self._source, self.zeros_count = source, zeros_count

    @once
    def graph(self) -> Graph:
        if callable(self._source):
            self._source = self._source()
        return self._source

    @once
    def degrees(self) -> dict[str, np.ndarray]:
        return {side: self.graph.degree_table(side) for side in SIDES}

    def lists(self, side: str) -> Lists:
        """The sorted numbers of the neighbours of each vertex that this rank owns."""
        return self._of_users if side == "users" else self._of_items

    @once
    def _of_users(self) -> Lists:
        return self._neighbours(self.graph)

    @once
    def _of_items(self) -> Lists:
        return self._neighbours(self.graph.flipped())

    def _neighbours(self, graph: Graph) -> Lists:
        graph = graph.send_to_owners()
        edges, directory = graph.edges, graph.users.directory
        if not self.zeros_count and edges.values is not None and not edges.values.all():
            edges = edges[edges.values != 0]
        rows = arrays.take(graph.users.numbers - directory.first, edges.users)
        starts = arrays.offsets(rows, len(directory.ids))
        return Lists(starts, arrays.take(graph.items.numbers, edges.items, out=rows))


@jit
def _picked(
    starts: np.ndarray, entries: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    bounds = np.zeros(len(rows) + 1, np.int64)
    for n, row in enumerate(rows):
        bounds[n + 1] = bounds[n] + (0 if row == UNKNOWN else starts[row + 1] - starts[row])
    out = np.empty(bounds[-1], np.int32)
    for n, row in enumerate(rows):
        for step in range(bounds[n + 1] - bounds[n]):
            out[np.uint64(bounds[n] + step)] = entries[np.uint64(starts[row] + step)]
    return bounds, out
