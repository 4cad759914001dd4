"""The pairs that a model was trained on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
        lengths = np.where(rows == UNKNOWN, 0, self.starts[rows + 1] - self.starts[rows])
        starts = np.append(0, lengths.cumsum())
        return Lists(starts, _copy_runs(self.entries, self.starts[rows], starts))

    def contain(self, rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Whether each entry is in its row's list, which must be sorted."""
        return (
            arrays.find_in_runs(
                self.starts, self.entries, rows.astype(np.int32), entries.astype(np.int32)
            )
            >= 0
        )


class Seen:
    """`graph` has each pair once, on any rank. It numbers the vertices as the model does."""

    def __init__(self, graph: Graph, zeros_count: bool) -> None:
        self.graph, self.zeros_count = graph, zeros_count
        self._lists: dict[str, Lists] = {}

    @cached_property
    def degrees(self) -> dict[str, np.ndarray]:
        return {side: self.graph.degree_table(side) for side in SIDES}

    def lists(self, side: str) -> Lists:
        """The sorted numbers of the neighbours of each vertex that this rank owns."""
        if side not in self._lists:
            graph = (self.graph if side == "users" else self.graph.flipped()).send_to_owners()
            edges, directory = graph.edges, graph.users.directory
            if not self.zeros_count and edges.values is not None and not edges.values.all():
                edges = edges[edges.values != 0]
            rows = arrays.take(graph.users.numbers - directory.first, edges.users)
            starts = arrays.offsets(rows, len(directory.ids))
            self._lists[side] = Lists(
                starts, arrays.take(graph.items.numbers, edges.items, out=rows)
            )
        return self._lists[side]


@jit
def _copy_runs(entries: np.ndarray, firsts: np.ndarray, starts: np.ndarray) -> np.ndarray:
    out = np.empty(starts[-1], np.int32)
    for row, first in enumerate(firsts):
        for step in range(starts[row + 1] - starts[row]):
            out[np.uint64(starts[row] + step)] = entries[np.uint64(first + step)]
    return out
