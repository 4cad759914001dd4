"""The best candidates for each query, when both are spread over the ranks."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from grabi.base.once import once
from grabi.data.directory import Directory
from grabi.kernels.api import Candidates, Scorer
from grabi.serving.lists import Lists

BLOCK_NUMBERS = 1 << 22


class Filter(NamedTuple):
    """Rows of a directory's tables: the only ones that may be results, and ones that may not."""

    allowed: np.ndarray | None = None
    denied: np.ndarray | None = None


@dataclass
class Catalogue:
    """Tables of `directory`. A candidate scores query·vector + offset, and ties fall by id."""

    scorer: Scorer
    directory: Directory
    vectors: np.ndarray
    offsets: np.ndarray
    #: The rows that are candidates, in order, if not all are.
    rows: np.ndarray | None = None
    #: Numbers that every query skips.
    skipped: np.ndarray | None = None

    def filtered(self, wanted: Filter, queries: int) -> "Catalogue":
        """A few queries skip what is denied. Many are better served by tiles without it."""
        allowed, denied = wanted
        if allowed is None and denied is None:
            return self
        alone, size = self.directory.group.size == 1, len(self.directory.ids)
        if allowed is None and denied is not None and alone and queries * len(denied) <= size:
            skipping = copy.copy(self)
            vars(skipping).update(skipped=denied, _kept_tiles=self._kept_tiles)
            return skipping
        rows = np.arange(size) if allowed is None else np.unique(allowed)
        return replace(self, rows=rows if denied is None else rows[~np.isin(rows, denied)])

    def best(self, queries: np.ndarray, excluded: Lists, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Collective. Numbers and scores, best first; a number of −1 where there are too few."""
        if self.skipped is not None:
            excluded = excluded.each_with(self.skipped)
        tiles = self._kept_tiles if self.directory.group.size == 1 else self._tiles()
        k = min(k, len(self.directory))
        return self.scorer.top(queries, tiles, excluded.starts, excluded.entries, k)

    def permitted(self) -> np.ndarray:
        """The table of which vertices may be results."""
        table = np.full(len(self.directory.ids), self.rows is None)
        for rows, verdict in ((self.rows, True), (self.skipped, False)):
            if rows is not None:
                table[rows] = verdict
        return table

    def query_blocks(self, queries: int, k: int, id_bytes: int = 0) -> list[slice]:
        """Collective. Blocks whose vectors and results, with their ids, take bounded memory."""
        width = (3 + id_bytes // 4) * min(k, len(self.directory)) + self.vectors.shape[1]
        return self.directory.group.blocks(queries, max(1, 2 * BLOCK_NUMBERS // width))

    @once
    def _kept_tiles(self) -> list[Any]:
        return list(self._tiles())

    def _tiles(self) -> Iterator[Any]:
        """Each rank shows its candidates to all in turn, a block at a time."""
        directory, world = self.directory, self.directory.group
        mine = len(directory.ids if self.rows is None else self.rows)
        tables = self.vectors, self.offsets, directory.owned, directory.text_order
        size = max(1, BLOCK_NUMBERS // self.vectors.shape[1])
        for sender, length in enumerate(world.all_gather(mine)):
            for start in range(0, length, size):
                block, count = slice(start, start + size), min(size, length - start)
                rows = block if self.rows is None else self.rows[block]
                shown = (world.broadcast(table[rows], count, sender) for table in tables)
                yield self.scorer.tiles(Candidates(*shown))
