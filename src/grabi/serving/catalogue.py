"""The local core of every list: the best candidates among the vertices that this rank owns."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from grabi.base.once import once
from grabi.data.directory import Directory
from grabi.data.sparse_rows import SparseRows, places_of
from grabi.kernels.api import Candidates, Scorer
from grabi.kernels.cpu import rescoring
from grabi.kernels.cpu.heaps import best_first, empty_heaps
from grabi.kernels.cpu.rescoring import Bonuses
from grabi.kernels.cpu.runs import over_runs
from grabi.native.row_vectors import as_rows

BLOCK_NUMBERS = 1 << 22
_FEW_QUERIES = 16  # for fewer, laying out the allowed candidates in tiles does not pay
_NOTHING = np.empty(0, np.int32)


class Queries(NamedTuple):
    """A candidate scores vector·candidate + its offset + its bonuses, unless it is `excluded`."""

    vectors: np.ndarray
    excluded: SparseRows
    bonuses: tuple[Bonuses, ...] = ()

    def pick(self, rows: np.ndarray) -> "Queries":
        bonuses = []
        for some in self.bonuses:
            starts, places = places_of(some.starts, rows.astype(np.int32))
            bonuses.append(Bonuses(starts, some.sources[places], some.weights[places], *some[3:]))
        return Queries(self.vectors[rows], self.excluded.pick(rows), tuple(bonuses))


class Ranking(NamedTuple):
    """Each query's vertex numbers and scores, best first. UNKNOWN fills up a short list."""

    numbers: np.ndarray
    scores: np.ndarray


class Filter(NamedTuple):
    """Rows of this rank's tables: the only ones that may be results, and ones that may not."""

    allowed: np.ndarray | None = None
    denied: np.ndarray | None = None

    def permitted(self, size: int) -> np.ndarray:
        """A mask of the rows that may be results, in a table of this `size`."""
        mask = np.full(size, self.allowed is None)
        for rows, verdict in ((self.allowed, True), (self.denied, False)):
            if rows is not None:
                mask[rows] = verdict
        return mask


@dataclass(frozen=True, eq=False)
class Catalogue:
    """This rank's candidates. Among equal scores, the lower entry in `ties` wins."""

    scorer: Scorer
    directory: Directory
    vectors: np.ndarray
    offsets: np.ndarray
    ties: np.ndarray
    #: Which rows are candidates, if not all are.
    permitted: np.ndarray | None = None

    @classmethod
    def of(
        cls, scorer: Scorer, directory: Directory, offsets: np.ndarray, vectors: Any = None
    ) -> "Catalogue":
        """Ties fall in the order of the ids' text. Without `vectors`, the offsets alone rank."""
        vectors = np.zeros((len(offsets), 1)) if vectors is None else vectors
        tables = (np.require(table, np.float32, ("C", "W")) for table in (vectors, offsets))
        return cls(scorer, directory, next(tables), next(tables), directory.text_order)

    def for_queries(self, wanted: Filter, count: int) -> tuple["Catalogue", Filter]:
        """The catalogue and the filter that apply `wanted` fastest for `count` queries.

        Many queries gain from tiles that hold only what is permitted. A few do not.
        """
        size, (allowed, denied) = len(self.offsets), wanted
        few = count < _FEW_QUERIES or (allowed is None and denied is None)
        if few or (allowed is None and denied is not None and count * len(denied) <= size):
            return self, wanted
        return self.only(wanted.permitted(size)), Filter()

    def only(self, permitted: np.ndarray) -> "Catalogue":
        return replace(
            self, permitted=permitted & (True if self.permitted is None else self.permitted)
        )

    def top(self, queries: Queries, k: int, wanted: Filter) -> Ranking:
        """The k best of this rank's candidates for each query."""
        vectors, excluded, bonuses = queries
        vectors = np.ascontiguousarray(vectors, np.float32)
        if wanted.denied is not None:
            excluded = excluded.each_with(wanted.denied + self.directory.first)
        if wanted.allowed is None:
            found = self.scorer.top(vectors, self._tiles, excluded.starts, excluded.entries, k)
            if not bonuses:
                return Ranking(*found)
        else:
            found = np.empty((len(vectors), 0), np.int32), np.empty((len(vectors), 0), np.float32)

        heaps, held = empty_heaps(len(vectors), k)
        over_runs(
            rescoring.rescore,
            *(excluded.starts, excluded.entries, vectors, as_rows(vectors), self._table),
            bonuses or (Bonuses.none(len(vectors)),),
            _NOTHING if wanted.allowed is None else wanted.allowed,
            *found,
            *(heaps, held),
            row_cost=1000,
        )
        return Ranking(held, best_first(heaps, held))

    @once
    def _tiles(self) -> list[Any]:
        """The candidates as the scorer reads them, in blocks of bounded size."""
        tables = self.vectors, self.offsets, self.directory.owned, self.ties
        size = max(1, BLOCK_NUMBERS // self.vectors.shape[1])
        if self.permitted is None:
            blocks: list[Any] = [slice(n, n + size) for n in range(0, len(self.offsets), size)]
        else:
            rows = np.flatnonzero(self.permitted)
            blocks = [rows[n : n + size] for n in range(0, len(rows), size)]
        return [self.scorer.tiles(Candidates(*(t[block] for t in tables))) for block in blocks]

    @once
    def _table(self) -> rescoring.Table:
        gains = _NOTHING if self.permitted is None else np.where(self.permitted, 0, -np.inf)
        longest = np.sqrt(np.einsum("nd,nd->n", self.vectors, self.vectors).max(initial=0))
        rows = self.vectors, as_rows(self.vectors), self.offsets, self.ties
        return rescoring.Table(self.directory.first, *rows, gains.astype(np.float32), longest)
