"""From a catalogue to lists, with rules or without. All ranks must call each method."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grabi.base.errors import require
from grabi.data.directory import UNKNOWN
from grabi.kernels.cpu.picking import pick
from grabi.models.embedding import Embedding
from grabi.native import arrays
from grabi.serving import ranks
from grabi.serving.catalogue import BLOCK_NUMBERS, Catalogue, Filter, Queries, Ranking
from grabi.serving.rules.definition import Rules

#: The most that a boost of weight 1 adds and that novelty takes, in standard deviations of a score.
BOOST, NOVELTY = 0.5, 4.0
_CANDIDATES = 5  # for each place of a list, at first
_WIDENING = 4


class Selection:
    """Without rules, a list is the top k."""

    def catalogue(self, plain: Catalogue, typical_queries: Callable[[], np.ndarray]) -> Catalogue:
        """The catalogue to rank. `typical_queries` gives this rank's share of a sample."""
        return plain

    def top(self, catalogue: Catalogue, queries: Queries, k: int, wanted: Filter) -> Ranking:
        return ranks.top(catalogue, queries, k, wanted)


class RuledSelection(Selection):
    """Rules, matched once to a model's items. Every rank has the whole table of the rules."""

    def __init__(self, rules: Rules, items: Embedding) -> None:
        self._items, self._caps, self._diversity = items, rules.caps, rules.diversity
        self._catalogues: dict[Catalogue, Catalogue] = {}
        directory = items.directory
        numbers, size = directory.find(rules.ids), len(directory.ids)
        require(
            not len(numbers) or (numbers != UNKNOWN).any(),
            "None of the ids in the rules' table is an item of the model. Put the ids first.",
        )
        mine = (directory.first <= numbers) & (numbers < directory.first + size)

        def by_item(column: np.ndarray, absent: float) -> np.ndarray:
            table = np.full((size, *column.shape[1:]), absent, column.dtype)
            table[numbers[mine] - directory.first] = column[mine]
            return table

        self._passes = None if rules.passes is None else by_item(rules.passes, False)
        self._groups = by_item(rules.groups, -1)
        self._gains = np.zeros(size) if rules.boosts is None else BOOST * by_item(rules.boosts, 0)
        if rules.novelty:
            fame = np.log1p(items.likes)
            self._gains -= (
                NOVELTY * rules.novelty * fame / (directory.group.extremes(fame) or (0, 1))[1]
            )
        self._shifts_scores = rules.boosts is not None or rules.novelty > 0
        vectors = items.vectors[:, : None if rules.diversity else 0].astype(np.float32)
        self._units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)

    def catalogue(self, plain: Catalogue, typical_queries: Callable[[], np.ndarray]) -> Catalogue:
        if plain not in self._catalogues:
            ruled = plain if self._passes is None else plain.only(self._passes)
            if self._shifts_scores:
                gains = self._gains * _deviation(plain, typical_queries())
                ruled = replace(ruled, offsets=(plain.offsets + gains).astype(np.float32))
            self._catalogues[plain] = ruled
        return self._catalogues[plain]

    def top(self, catalogue: Catalogue, queries: Queries, k: int, wanted: Filter) -> Ranking:
        if not (len(self._caps) or self._diversity):
            return ranks.top(catalogue, queries, k, wanted)
        k = min(k, len(catalogue.directory))
        return self._among(_CANDIDATES * k, catalogue, queries, k, wanted)

    def _among(
        self, width: int, catalogue: Catalogue, queries: Queries, k: int, wanted: Filter
    ) -> Ranking:
        """Pick from the best `width` candidates, and from more where they do not fill a list."""
        world, count = catalogue.directory.group, len(queries.vectors)
        blocks = world.blocks(count, max(1, BLOCK_NUMBERS // (world.size * width)))
        if len(blocks) > 1:
            some = (queries.pick(np.arange(block.start, block.stop)) for block in blocks)
            parts = [self._among(width, catalogue, part, k, wanted) for part in some]
            return Ranking(*map(np.concatenate, zip(*parts, strict=True)))

        numbers, scores = map(np.ascontiguousarray, ranks.top(catalogue, queries, width, wanted))
        rows, groups, units = self._tables_for(numbers)
        rules = groups, self._caps, units, self._diversity, _CANDIDATES * k, k
        numbers, scores, are_short = pick(numbers, scores, rows, *rules)
        if width < len(catalogue.directory) and world.all_sum(int(np.count_nonzero(are_short))):
            short = np.flatnonzero(are_short)
            longer = self._among(_WIDENING * width, catalogue, queries.pick(short), k, wanted)
            numbers[short], scores[short] = longer
        return Ranking(numbers, scores)

    def _tables_for(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tables of groups and unit vectors that have these items, and each one's row in them."""
        directory = self._items.directory
        if directory.group.size == 1:
            return numbers, self._groups, self._units
        rows = numbers.clip(0).ravel()
        distinct = arrays.distinct(rows, len(directory))
        groups, units = (directory.fetch(table, distinct) for table in (self._groups, self._units))
        return rows.reshape(numbers.shape), groups, units


def _deviation(catalogue: Catalogue, queries: np.ndarray) -> float:
    """The standard deviation of a query's scores over all items, as the root of its mean square."""
    world, size = catalogue.directory.group, len(catalogue.directory)
    items = np.column_stack([catalogue.vectors, catalogue.offsets]).astype(np.float64)
    items -= world.all_sum(items.sum(0)) / size
    queries = np.column_stack([queries, np.ones(len(queries))])
    squares = world.all_sum(items.T @ items) * world.all_sum(queries.T @ queries)
    return float(squares.sum() / size / max(1, world.all_sum(len(queries)))) ** 0.5 or 1.0
