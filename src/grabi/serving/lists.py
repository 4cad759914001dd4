"""A list of vertices, or of edges, for each row of a table."""

from dataclasses import dataclass

import numpy as np

from grabi.config.algorithms import Algorithm
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES, Edges
from grabi.native import arrays
from grabi.native.grouping import rows_of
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

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return rows_of(self.starts)

    def each_with(self, entries: np.ndarray) -> "Lists":
        """Every list, with `entries` at its end."""
        rows = len(self.starts) - 1
        return self.joined(Lists(len(entries) * np.arange(rows + 1), np.tile(entries, rows)))

    def joined(self, more: "Lists") -> "Lists":
        """Every list, with the same row of `more` at its end."""
        longer = np.insert(self.entries, self.starts[1:][more.rows], more.entries)
        return Lists(self.starts + more.starts, longer)

    def contain(self, rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Whether each entry is in its row's list, which must be sorted."""
        return (
            arrays.find_in_runs(
                self.starts, self.entries, rows.astype(np.int32), entries.astype(np.int32)
            )
            >= 0
        )


@dataclass
class Pasts:
    """The edges of some users, whose rows are `edges.users`. Items have a model's numbers."""

    edges: Edges
    starts: np.ndarray

    @classmethod
    def of(cls, edges: Edges, users: int, algo: Algorithm) -> "Pasts":
        """`edges` are sorted by user. Those that count for nothing are left out."""
        counted = edges.items != UNKNOWN
        if algo.task == "ranking" and edges.values is not None:
            counted &= edges.values != 0
        edges = edges if counted.all() else edges[counted]
        return cls(edges, edges.starts("users", users))

    @property
    def values(self) -> np.ndarray:
        return self.edges.floats

    @property
    def seen(self) -> Lists:
        """Viewing an item need not keep it out of a list, where buying it does."""
        edges, targets = self.edges, self.edges.targets
        if targets is None:
            return Lists(self.starts, edges.items)
        return Lists(
            arrays.offsets(edges.users[targets], len(self.starts) - 1), edges.items[targets]
        )

    def pick(self, rows: np.ndarray) -> "Pasts":
        """The pasts of `rows`, and an empty one for UNKNOWN."""
        firsts = self.starts[rows]
        lengths = np.where(rows == UNKNOWN, 0, self.starts[rows + 1] - firsts)
        starts = np.concatenate([[0], lengths.cumsum()])
        places = np.arange(starts[-1]) + (firsts - starts[:-1]).repeat(lengths)
        edges = self.edges.map(lambda column: column[places])
        edges.users = rows_of(starts)
        return Pasts(edges, starts)

    def joined(self, more: "Pasts") -> "Pasts":
        """Each user's edges in both. Where both have an item, `more` counts."""
        fill = {"values": np.float32, "weights": np.float32, "targets": np.bool_}
        both = more.edges, self.edges

        def column(name: str) -> np.ndarray | None:
            parts = [getattr(edges, name) for edges in both]
            if all(part is None for part in parts):
                return None
            filled = zip(parts, both, strict=True)
            return np.concatenate(
                [np.ones(len(e), fill[name]) if p is None else p for p, e in filled]
            )

        edges = Edges(**{name: column(name) for name in (*SIDES, *fill)})  # type: ignore[arg-type]
        edges = edges[np.lexsort((edges.items, edges.users))]
        edges = edges[~edges.repeats()]
        return Pasts(edges, arrays.offsets(edges.users, len(self.starts) - 1))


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
