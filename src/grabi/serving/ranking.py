"""The best candidates for each query, when both are spread over the ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from grabi.data.directory import Directory
from grabi.kernels import api
from grabi.serving.seen import Lists

BLOCK_NUMBERS = 1 << 22


@dataclass
class Candidates:
    """Tables of `directory`. A candidate scores query·vector + offset; ties fall by id."""

    scorer: api.Scorer
    directory: Directory
    vectors: np.ndarray
    offsets: np.ndarray
    allowed: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._cached: list[Any] | None = None

    def best(self, queries: np.ndarray, excluded: Lists, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Collective. Numbers and scores, best first; a number of −1 where there are too few."""
        if self.directory.group.size == 1 and self._cached is None:
            self._cached = list(self._tiles())
        tiles, k = self._cached or self._tiles(), min(k, len(self.directory))
        return self.scorer.top(queries, tiles, excluded.starts, excluded.entries, k)

    def _tiles(self) -> Iterator[Any]:
        """Each rank shows its candidates to all in turn, a block at a time."""
        directory, world = self.directory, self.directory.group
        rows = (
            np.arange(len(directory.ids)) if self.allowed is None else np.flatnonzero(self.allowed)
        )
        tables = self.vectors, self.offsets, directory.owned, directory.text_order
        size = max(1, BLOCK_NUMBERS // self.vectors.shape[1])
        for sender, length in enumerate(world.all_gather(len(rows))):
            for start in range(0, length, size):
                block, count = rows[start : start + size], min(size, length - start)
                shown = (world.broadcast(table[block], count, sender) for table in tables)
                yield self.scorer.tiles(api.Candidates(*shown))


def query_blocks(candidates: Candidates, queries: int, k: int) -> list[slice]:
    """Blocks whose results and vectors take bounded memory."""
    width = 3 * min(k, len(candidates.directory)) + candidates.vectors.shape[1]
    return candidates.directory.group.blocks(queries, max(1, 2 * BLOCK_NUMBERS // width))
