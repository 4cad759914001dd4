"""A list of vertex numbers for each row of a table, as in a CSR matrix."""

from dataclasses import dataclass

import numpy as np

from grabi.data.directory import UNKNOWN
from grabi.native import arrays
from grabi.native.grouping import rows_of
from grabi.native.jit import jit


@dataclass
class SparseRows:
    """Row r lists `entries[starts[r]:starts[r + 1]]`, which are int32."""

    starts: np.ndarray
    entries: np.ndarray

    @classmethod
    def empty(cls, rows: int) -> "SparseRows":
        return cls(np.zeros(rows + 1, np.int64), np.empty(0, np.int32))

    @classmethod
    def grouping(cls, rows: np.ndarray, entries: np.ndarray, count: int) -> "SparseRows":
        """Put each entry in its row, of which there are `count`."""
        starts = arrays.offsets(rows, count)
        return cls(starts, arrays.grouped(entries, rows, starts))

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return rows_of(self.starts)

    def pick(self, rows: np.ndarray) -> "SparseRows":
        """The lists of `rows`, and an empty one for UNKNOWN."""
        starts, places = places_of(self.starts, rows.astype(np.int32, copy=False))
        return SparseRows(starts, self.entries.take(places))

    def each_with(self, entries: np.ndarray) -> "SparseRows":
        """Every list, with `entries` at its end."""
        return SparseRows(*_each_with(self.starts, self.entries, entries))

    def joined(self, more: "SparseRows") -> "SparseRows":
        """Every list, with the same row of `more` at its end."""
        starts = self.starts + more.starts
        return SparseRows(starts, _joined(self.starts, self.entries, more.starts, more.entries))

    def contain(self, rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Whether each entry is in its row's list, which must be sorted."""
        wanted = rows.astype(np.int32), entries.astype(np.int32)
        return arrays.find_in_runs(self.starts, self.entries, *wanted) >= 0


@jit
def places_of(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts of a table of only these rows, and where each of its entries comes from."""
    bounds = np.zeros(len(rows) + 1, np.int64)
    for n, row in enumerate(rows):
        bounds[n + 1] = bounds[n] + (0 if row == UNKNOWN else starts[row + 1] - starts[row])
    places = np.empty(bounds[-1], np.int64)
    for n, row in enumerate(rows):
        for step in range(bounds[n + 1] - bounds[n]):
            places[np.uint64(bounds[n] + step)] = starts[row] + step
    return bounds, places


@jit
def _joined(
    starts: np.ndarray, entries: np.ndarray, more_starts: np.ndarray, more: np.ndarray
) -> np.ndarray:
    out = np.empty(starts[-1] + more_starts[-1], np.int32)
    for row in range(len(starts) - 1):
        for place in range(starts[row], starts[row + 1]):
            out[place + more_starts[row]] = entries[place]
        for place in range(more_starts[row], more_starts[row + 1]):
            out[place + starts[row + 1]] = more[place]
    return out


@jit
def _each_with(
    starts: np.ndarray, entries: np.ndarray, more: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    more_starts = len(more) * np.arange(len(starts))
    repeated = np.empty(more_starts[-1], np.int32)
    for place in range(len(repeated)):
        repeated[place] = more[place % len(more)]
    return starts + more_starts, _joined(starts, entries, more_starts, repeated)
