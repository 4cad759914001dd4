"""Links: a user's latest items vote for what tends to come next. docs/links.md has the formulas."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grabi.base.once import once
from grabi.kernels.cpu import recency
from grabi.kernels.cpu.rescoring import Bonuses
from grabi.kernels.cpu.runs import over_runs
from grabi.models.families.base import float_rows, pairs_by_user
from grabi.models.links.strengths import Strengths
from grabi.models.links.table import LinkTable
from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges
from grabi.native import arrays
from grabi.serving.catalogue import Queries
from grabi.serving.terms.base import Reasons, Term

_LEAST_SCORE = 1e-6  # so that the vectors' reasons keep their order where they score nothing


class Voters(NamedTuple):
    """The edges that vote for each user, as places in the history, and their items and weights."""

    starts: np.ndarray
    edges: np.ndarray
    items: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class LinkVotes(Term):
    """It adds the votes and a share of popularity, and leans the query towards the voters."""

    model: TrainedModel
    links: LinkTable

    @classmethod
    def of(cls, model: TrainedModel) -> "LinkVotes | None":
        return cls(model, model.links) if model.links else None

    def offsets(self) -> np.ndarray | float:
        options, graph = self.links.options, self.model.seen.graph
        if not options.popularity:
            return 0.0
        sums, rate = np.zeros(len(graph.items)), options.rate("trend_half_life")
        for edges in graph.edges.blocks():
            amounts = self._strengths(edges) * self._strengths.decay(edges, rate)
            sums += np.bincount(edges.items, amounts, len(sums))
        return options.popularity * np.log1p(self.links.items.add_up(graph.items.numbers, sums))

    def added_to(self, queries: Queries, history: UserEdges) -> Queries:
        voters = self.voters(history)
        bonuses = *queries.bonuses, self.votes(voters)
        return Queries(self._leaning(queries.vectors, voters), queries.excluded, bonuses)

    def explained(
        self,
        reasons: Reasons,
        vectors: np.ndarray,
        history: UserEdges,
        users: np.ndarray,
        items: np.ndarray,
    ) -> Reasons:
        """Each edge gets its vote, and its share of what the vectors score."""
        voters = self.voters(history)
        (asked,), bonuses = (
            self.model.family.ranker.items.fetch(items, "vector"),
            self.votes(voters),
        )
        scores = np.einsum("nd,nd->n", self._leaning(vectors, voters)[users], asked)
        values, amounts, votes = np.append(bonuses.values, 0), [], []
        for user, (pairs, edges) in enumerate(pairs_by_user(history, users)):
            own, parts = slice(*voters.starts[user : user + 2]), reasons.amounts[user]
            rows, targets = np.meshgrid(bonuses.sources[own], items[pairs].astype(np.int32))
            table = bonuses.source_starts, bonuses.targets
            places = arrays.find_in_runs(*table, rows.ravel(), targets.ravel()).reshape(rows.shape)
            votes.append(np.zeros(parts.shape))
            votes[-1][:, voters.edges[own] - edges.start] = values[places] * bonuses.weights[own]
            totals = parts.sum(1, keepdims=True)
            shares = parts / np.where(totals > 0, totals, np.inf)
            amounts.append(shares * scores[pairs, None].clip(_LEAST_SCORE) + votes[-1])
        return Reasons(amounts, reasons.more | {"vote": votes})

    def voters(self, history: UserEdges) -> Voters:
        options, edges = self.links.options, history.edges
        starts = recency.capped_starts(history.starts, options.history)
        chosen, weights = np.empty(starts[-1], np.int64), np.empty(starts[-1], np.float32)
        times = np.zeros(len(edges)) if edges.times is None else edges.times
        given = times, self._strengths(edges), *self._weighing
        over_runs(recency.weigh_latest, history.starts, *given, starts, chosen, weights)
        return Voters(starts, chosen, edges.items.take(chosen), weights)

    def votes(self, voters: Voters) -> Bonuses:
        rows, table = self.links.rows_of(voters.items)
        weights = voters.weights * self.links.options.weight
        return Bonuses(voters.starts, rows, weights, table.starts, table.targets, table.weights)

    def _leaning(self, vectors: np.ndarray, voters: Voters) -> np.ndarray:
        (y, _), rows = float_rows(self.model.family.ranker.items, voters.items)
        users, out = np.ascontiguousarray(vectors, np.float32), np.zeros(vectors.shape, np.float32)
        given = voters.starts, rows, voters.weights, y, users
        over_runs(recency.lean, *given, self.links.options.lean, self._scale, out)
        return out

    @once
    def _strengths(self) -> Strengths:
        return Strengths.of(self.model)

    @once
    def _weighing(self) -> tuple[np.ndarray, float, float]:
        options = self.links.options
        by_basket = np.arange(1.0, options.history + 1) ** -options.recency
        return by_basket, options.rate("history_half_life"), options.history_damping

    @once
    def _scale(self) -> float:
        """One over the norm of a typical edge's item, so that all vectors score like cosines."""
        items = self.model.family.ranker.items
        norms = np.sqrt(np.einsum("nd,nd->n", items.vectors, items.vectors), dtype=np.float64)
        total, count = self.model.world.all_sum([(norms * items.likes).sum(), items.likes.sum()])
        return float(count / total) if total else 1.0
