"""From users, or items, to their ranked partners. It works on vertex numbers, not on ids."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from grabi.base.errors import require
from grabi.base.once import once
from grabi.data.edges import SIDES, other
from grabi.data.sparse_rows import SparseRows
from grabi.kernels.api import Scorer
from grabi.models.embedding import Embedding
from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges
from grabi.serving.catalogue import Catalogue, Filter, Queries, Ranking
from grabi.serving.rules import RuledSelection, Rules, Selection
from grabi.serving.terms import Term, terms_of

_QUERIES_WITH_TERMS = 2048  # at once on several ranks, since each brings its links along
_SAMPLED = 256
_TOP_K = Selection()


class QueryBatch(NamedTuple):
    """The vertices that want lists. Nothing is known of a `cold` one, and its vector is zero."""

    vectors: np.ndarray
    biases: np.ndarray
    cold: np.ndarray
    excluded: SparseRows
    #: Their edges, if a term of the score or an explanation needs them.
    history: UserEdges | None = None

    def part(self, span: slice) -> "QueryBatch":
        rows = np.arange(span.start, span.stop)
        tables = self.vectors[span], self.biases[span], self.cold[span]
        return QueryBatch(
            *tables,
            self.excluded.pick(rows),
            None if self.history is None else self.history.pick(rows),
        )


@dataclass(frozen=True, eq=False)
class Catalogues:
    """What all requests need of one side's vertices. Each part is made when it is first needed."""

    scorer: Scorer
    model: TrainedModel
    name: str

    @classmethod
    def by_side(cls, model: TrainedModel, scorer: Scorer) -> dict[str, "Catalogues"]:
        return {side: cls(scorer, model, side) for side in SIDES}

    @once
    def side(self) -> Embedding:
        return self.model.family.ranker.side(self.name)

    @once
    def terms(self) -> list[Term]:
        """What joins the vectors in the scores of these vertices."""
        return terms_of(self.model) if self.name == "items" else []

    def selection(self, rules: Rules | None) -> Selection:
        """Rules are prepared once, and kept for as long as their owner keeps them."""
        if rules is None:
            return _TOP_K
        require(self.name == "items", "rules can act only on lists of items.")
        if rules not in self._selections:
            self._selections[rules] = RuledSelection(rules, self.side)
        return self._selections[rules]

    def sampled_rows(self) -> np.ndarray:
        """This rank's rows of a sample of the vertices, which are numbered in hash order."""
        directory = self.side.directory
        return np.flatnonzero(directory.owned < _SAMPLED).astype(np.int32)

    @once
    def _selections(self) -> WeakKeyDictionary[Rules, Selection]:
        return WeakKeyDictionary()

    @once
    def cold(self) -> np.ndarray:
        """Whether nothing is known of each row. One more entry at the end is that of UNKNOWN."""
        return np.append(self.model.family.ranker.learned_nothing(self.name), True)

    @once
    def by_score(self) -> Catalogue:
        offsets = self.side.biases + sum(term.offsets() for term in self.terms)
        return Catalogue.of(self.scorer, self.side.directory, offsets, self.side.vectors)

    @once
    def by_popularity(self) -> Catalogue:
        """Popularity divided by its maximum. Models saved in formats 1 and 2 have only counts."""
        totals = self.side.columns.get("popularity", self.side.likes)
        most = max(self.side.directory.group.all_gather(float(totals.max(initial=0))))
        return Catalogue.of(self.scorer, self.side.directory, totals / (most or 1))

    @once
    def by_cosine(self) -> Catalogue:
        norms = np.linalg.norm(self.side.vectors, axis=1, keepdims=True)
        units = self.side.vectors / np.where(norms > 0, norms, 1)
        return Catalogue.of(self.scorer, self.side.directory, np.zeros(len(units)), units)


class Retriever:
    """Top-k retrieval for one request of `count` vertices of `side`, in one or more batches.

    All ranks must call each method.
    """

    def __init__(
        self,
        model: TrainedModel,
        catalogues: dict[str, Catalogues],
        side: str,
        wanted: Filter,
        count: int,
        keep_seen: bool,
        rules: Rules | None = None,
    ) -> None:
        self.model, self.family = model, model.family.ranker
        self.side, self.keep_seen = side, keep_seen
        self._own, self._partners = catalogues[side], catalogues[other(side)]
        self._asked = wanted, count
        self.terms = [term for term in self._partners.terms if term.acts(keep_seen)]
        self._selection = self._partners.selection(rules)
        catalogue = self._selection.catalogue(self._partners.by_score, self._typical_queries)
        self.catalogue, self._wanted = catalogue.for_queries(wanted, count)

    def trained(self, rows: np.ndarray, with_history: bool = False) -> QueryBatch:
        """The batch of the vertices in these rows of this rank's tables, or of UNKNOWN ones."""
        seen, cold = self.model.seen, self._own.cold.take(rows)
        vectors, biases = self._own.side.at(rows, "vector", "bias")
        excluded = (
            SparseRows.empty(len(rows)) if self.keep_seen else seen.partners(self.side).pick(rows)
        )
        history = None
        if with_history or self.terms:
            history = self.family.with_priors(seen.user_edges.pick(rows), rows)
        return QueryBatch(vectors, biases, cold, excluded, history)

    def folded(self, history: UserEdges, rows: np.ndarray) -> QueryBatch:
        """Fold in users from their `history`. `rows` are their rows in the model, or UNKNOWN."""
        history = self.family.with_priors(history, rows)
        excluded = SparseRows.empty(len(history)) if self.keep_seen else history.seen
        return QueryBatch(*self.family.fold_in(history), excluded, history)

    def best(self, batch: QueryBatch, k: int) -> Ranking:
        """Rank by unclipped predictions. A cold vertex gets the highest biases, or popularity."""
        world = self.model.world
        if world.size == 1 or not self.terms:
            return self._best(batch, k)
        blocks = world.blocks(len(batch.cold), _QUERIES_WITH_TERMS) or [slice(0, 0)]
        parts = [self._best(batch.part(block), k) for block in blocks]
        return Ranking(*map(np.concatenate, zip(*parts, strict=True)))

    def _best(self, batch: QueryBatch, k: int) -> Ranking:
        queries, scale = self._queries(batch), self.family.scale
        numbers, scores = self._selection.top(self.catalogue, queries, k, self._wanted)
        if self.family.has_biases:
            scores += batch.biases[:, None]
        scores = scale.restored(scores)
        if (
            self.model.world.all_sum(int(np.count_nonzero(batch.cold)))
            and not self.family.has_biases
        ):
            cold = np.flatnonzero(batch.cold)
            blank = Queries(np.zeros((len(cold), 1), np.float32), batch.excluded.pick(cold))
            popular, wanted = self._popular
            numbers[cold], scores[cold] = self._selection.top(popular, blank, k, wanted)
            if scale.cold is not None or "popularity" not in self._partners.side.columns:
                scores[cold] = scale.cold or 0  # as `predict` has it
        return Ranking(numbers, scores)

    def _queries(self, batch: QueryBatch) -> Queries:
        queries = Queries(batch.vectors, batch.excluded)
        for term in self.terms:
            assert batch.history is not None
            queries = term.added_to(queries, batch.history)
        return queries

    def _typical_queries(self) -> np.ndarray:
        return self._queries(self.trained(self._own.sampled_rows())).vectors

    @once
    def _popular(self) -> tuple[Catalogue, Filter]:
        catalogue = self._selection.catalogue(self._partners.by_popularity, no_query)
        return catalogue.for_queries(*self._asked)


def no_query() -> np.ndarray:
    """The typical query for a catalogue without vectors."""
    return np.zeros((1, 1))
