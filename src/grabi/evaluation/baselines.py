"""Trivial rules, which say whether a metric is any good. All ranks must call each function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from grabi.config.algorithms import ALS
from grabi.config.links import CO_OCCURRENCE
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES, other
from grabi.data.sparse_rows import SparseRows
from grabi.evaluation.listers import MANY, Lister
from grabi.kernels.api import Scorer
from grabi.models.links.building import Linker
from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges
from grabi.native.jit import kernel
from grabi.serving.catalogue import Catalogue, Filter, Queries
from grabi.serving.retriever import Catalogues, no_query
from grabi.serving.rules import Rules
from grabi.serving.terms import Term
from grabi.serving.terms.links import LinkVotes
from grabi.serving.terms.repeats import Repeats

BIAS_ROUNDS = 3
#: How the summary's names of the baselines read in a sentence.
TITLES = {
    "popularity": "The most popular items",
    "recent": "Recent bestsellers",
    "again": "Users' own past items",
    "co-occurrence": "Items that often occur together",
}


class _Votes(LinkVotes):
    """The votes of links, without any vectors."""

    def added_to(self, queries: Queries, history: UserEdges) -> Queries:
        return queries._replace(bonuses=(self.votes(self.voters(history)),))


@dataclass(frozen=True)
class Baselines:
    """Listers that know only the model's training edges. `liked` marks those that would be hits."""

    model: TrainedModel
    scorer: Scorer
    wanted: Filter
    keep_seen: bool
    liked: np.ndarray | None
    rules: Rules | None = None

    def all(self, co_occurrence: bool) -> dict[str, Lister]:
        """Those that suit the log, by their names in the summary. Co-occurrence is costly."""
        popularity, recents = self._counts(self.liked), self.model.seen.graph.edges.recents
        listers = {"popularity": self._lister(popularity)}
        if recents is not None:
            recents = recents if self.liked is None else recents & self.liked
            listers["recent"] = self._lister(self._counts(recents))
        if self.keep_seen:  # a user's own items by their weighted counts, and then the popular ones
            most = max(self.model.world.all_gather(float(popularity.max(initial=0))))
            listers["again"] = self._lister(
                popularity, Repeats(1000 * (1 + most), self.model.family.ranker.scale)
            )
        if co_occurrence:
            votes = _Votes(self.model, Linker(self.model).build(CO_OCCURRENCE))
            listers["co-occurrence"] = self._lister(1e-6 * np.log1p(popularity), votes)
        return listers

    def _counts(self, chosen: np.ndarray | None) -> np.ndarray:
        return (
            self.model.items.degrees if chosen is None else self.model.seen.count("items", chosen)
        )

    def _lister(self, scores: np.ndarray, term: Term | None = None) -> Lister:
        """Rank the items by the same `scores` for every user, plus a `term`."""
        everything, seen = (
            Catalogue.of(self.scorer, self.model.items.directory, scores),
            self.model.seen,
        )
        selection = Catalogues(self.scorer, self.model, "items").selection(self.rules)
        catalogue, wanted = selection.catalogue(everything, no_query).for_queries(self.wanted, MANY)

        def lists(rows: np.ndarray, k: int) -> np.ndarray:
            excluded = (
                SparseRows.empty(len(rows)) if self.keep_seen else seen.partners("users").pick(rows)
            )
            queries = Queries(np.zeros((len(rows), 1), np.float32), excluded)
            if term:
                queries = term.added_to(queries, seen.user_edges.pick(rows))
            return selection.top(catalogue, queries, k, wanted).numbers

        return lists


def biases_alone(model: TrainedModel) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A predictor of ratings: their mean, plus a penalized offset for the user and the item."""
    graph = model.seen.graph
    edges, world = graph.edges, model.world
    assert edges.values is not None
    mean = world.all_sum(edges.values.sum(dtype=np.float64)) / graph.total_edges
    tables, local = {}, {side: np.zeros(len(graph.side(side))) for side in SIDES}
    for side in ("items", "users") * BIAS_ROUNDS:
        vertices, theirs = graph.side(side), local[other(side)] + mean
        sums = np.zeros(len(vertices))
        for some in edges.blocks():
            _add_residuals(some.ends(side), some.ends(other(side)), some.floats, theirs, sums)
        route, rows = vertices.directory.visit(vertices.numbers)
        degrees = model.side(side).degrees
        tables[side] = np.bincount(rows, route.send(sums), len(degrees)) / (degrees + ALS.bias_reg)
        local[side] = route.reply(tables[side][rows])

    def predict(*ends: np.ndarray) -> np.ndarray:
        values = np.full(len(ends[0]), mean)
        for side, numbers in zip(SIDES, ends, strict=True):
            known = numbers != UNKNOWN
            values[known] += model.side(side).directory.fetch(tables[side], numbers[known])
        return model.family.predictor.scale.clipped(values)

    return predict


@kernel
def _add_residuals(
    ends: np.ndarray, others: np.ndarray, values: np.ndarray, offsets: np.ndarray, sums: np.ndarray
) -> None:
    for edge in range(len(ends)):
        sums[np.uint32(ends[edge])] += values[edge] - offsets[np.uint32(others[edge])]
