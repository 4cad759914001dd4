"""How well a model does on held-out edges."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.config.parts import Measuring
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import SIDES, Edges
from grabi.data.graph import Graph
from grabi.kernels.api import Scorer
from grabi.native import arrays
from grabi.serving.baselines import biases_only, buying_again, popularity
from grabi.serving.catalogue import Filter
from grabi.serving.lists import Lists
from grabi.serving.model import TrainedModel
from grabi.serving.queries import filter_of
from grabi.serving.server import Server

DEFAULT_K = 20
_UNASKED_SCORES = 1 << 30  # user–item pairs to score for a ranking that was not asked for
_LEAST_USERS = 1000
_RULES = {
    "popularity": "The most popular items",
    "recent": "Recent bestsellers",
    "again": "Users' own past items",
}


class Evaluation:
    """Held-out edges, matched once to the ids of `known`. A user's edges are all at its owner.

    A model of ratings is validated by its errors, and by its ranking only if `k` is given. Its
    test always ranks too, because small errors say nothing of its lists. If the edges are `later`
    rows of the same log, those that repeat a training edge are ranked only with `keep_seen`.
    """

    def __init__(
        self,
        known: Graph | TrainedModel,
        held_out: Graph,
        measuring: Measuring,
        scorer: Scorer,
        later: bool = False,
    ) -> None:
        self.measuring, self.k, self.scorer, self.later = measuring, measuring.k, scorer, later
        self.graph, self.edges, self.world = held_out, held_out.edges, held_out.group
        self.users, self.items = (
            known.side(side).directory.find(held_out.side(side).fetch_ids()) for side in SIDES
        )
        self._allowed = Filter()
        self._hits: Edges | None = None

    def among(self, items: np.ndarray, allowed: Filter) -> "Evaluation":
        """The same, for the held-out graph's marked `items`, ranked among the `allowed` alone."""
        narrower = copy.copy(self)
        narrower.edges = self.edges[items[self.edges.items]]
        narrower._allowed, narrower._hits = allowed, None
        return narrower

    def allowing(self, model: TrainedModel, ids: pa.LargeStringArray | None) -> "Evaluation":
        if ids is None:
            return self
        listed = Directory.of(self.world, ids, "string")[0].find(self.graph.items.fetch_ids())
        narrower = self.among(listed != UNKNOWN, filter_of(model.items.directory, ids))
        require(
            self.world.all_sum(len(narrower.edges)), "No test edge has an item that is in allow."
        )
        return narrower

    def metrics(self, model: TrainedModel) -> dict[str, float]:
        if not model.scale.of_ratings or (self.k and self.edges.values is None):
            return self.ranking(model, self.k or DEFAULT_K)
        return self._errors(model) | (self.ranking(model, self.k) if self.k else {})

    def assess(self, model: TrainedModel, may_repeat: bool) -> dict[str, Any]:
        """The `metrics`, a trivial `baseline`'s, and what is odd about the `test` edges."""
        counts = self._oddities(model, self.repeats(model) if may_repeat else 0)
        metrics, k, share = self.metrics(model), self.k or DEFAULT_K, 1.0
        if "rmse" in metrics and not self.k and self.world.all_sum(len(self.hits(model))):
            users = max(_LEAST_USERS, _UNASKED_SCORES // len(model.items.directory))
            share = min(1, users / len(self.graph.users.directory))
            metrics |= self.ranking(model, k, share)
            counts |= {"ranked_share": share} if share < 1 else {}

        baseline, more = self._errors(biases_only(model)) if "rmse" in metrics else {}, {}
        if f"ndcg@{k}" in metrics:
            trained = model.pairs.graph.edges
            counted = self._would_hit(trained)
            baseline |= self.ranking(popularity(model, counted), k, share)
            if trained.recents is not None:
                recent = trained.recents if counted is None else trained.recents & counted
                more["recent"] = self.ranking(popularity(model, recent), k, share)
            if self.measuring.keep_seen:
                more["again"] = self.ranking(buying_again(model, counted), k, share)
            self._warn_if_beaten(model, metrics, {"popularity": baseline, **more})
        assessment = {"metrics": metrics, "baseline": baseline, "test": counts}
        return assessment | ({"baselines": more} if more else {})

    def repeats(self, model: TrainedModel) -> int:
        """How many of the edges the model has seen."""
        return self.world.all_sum(self._are_seen(model, self.edges).sum())

    def hits(self, model: TrainedModel) -> Edges:
        """The edges that a list should hold."""
        if self._hits is None:
            chosen = self._would_hit(self.edges)
            hits = self.edges if chosen is None else self.edges[chosen]
            if self.later and not self.measuring.keep_seen:
                hits = hits[~self._are_seen(model, hits)]
            self._hits = hits
        return self._hits

    def _would_hit(self, edges: Edges) -> np.ndarray | None:
        """None stands for all edges."""
        least, chosen = self.measuring.min_hit, edges.targets
        if edges.values is None:
            require(least is None, "min_hit cannot act on edges without values.")
            return chosen
        liked = edges.values > 0 if least is None else edges.values >= np.float32(least)
        return liked if chosen is None else liked & chosen

    def _are_seen(self, model: TrainedModel, edges: Edges) -> np.ndarray:
        rows = self._rows(model)[edges.users]
        return model.pairs.lists("users").contain(rows, self.items[edges.items])

    def _rows(self, model: TrainedModel) -> np.ndarray:
        return np.where(self.users == UNKNOWN, UNKNOWN, self.users - model.users.directory.first)

    def _oddities(self, model: TrainedModel, repeats: int) -> dict[str, Any]:
        users, items = self.users[self.edges.users], self.items[self.edges.items]
        unseen = self.graph.items.numbers[self.items == UNKNOWN]
        mine = {
            "edges": len(users),
            "cold_users": (self.users == UNKNOWN).sum(),
            "cold_items": len(np.unique(self.graph.items.directory.visit(unseen)[1])),
            "cold_edges": ((users == UNKNOWN) | (items == UNKNOWN)).sum(),
        }
        counts = dict(zip(mine, self.world.all_sum(list(mine.values())).tolist(), strict=True))
        if repeats and not self.measuring.keep_seen:
            fate = "are left out of the lists' metrics" if self.later else "cannot be hits"
            said = f"{repeats:,} test edges repeat a training edge, and {fate}. See keep_seen."
            notify(self.world, said, warning=True)
        elif repeats and not self.later:
            said = (
                f"{repeats:,} test edges repeat a training edge. Unless they are later, that leaks."
            )
            notify(self.world, said, warning=True)
        if counts["cold_edges"] > counts["edges"] / 2:
            said = "Most test edges have an unknown id. Check data.user and data.item."
            notify(self.world, said, warning=True)
        return counts | {"repeats": repeats}

    def _warn_if_beaten(
        self, model: TrainedModel, metrics: dict[str, float], baselines: dict[str, dict[str, float]]
    ) -> None:
        name = f"ndcg@{self.k or DEFAULT_K}"
        rule = max(baselines, key=lambda rule: baselines[rule][name])
        if baselines[rule][name] > metrics[name]:
            remedy = "For better lists, try `grabi tune`."
            if "tuning" in model.summary:
                remedy = "A longer search may help."
            if model.algo.task == "ratings":
                remedy = "It fits ratings, not what users pick. For lists use algo=softmax."
            notify(
                self.world,
                f"{_RULES[rule]} make better lists than this model: {name} is "
                f"{baselines[rule][name]:.4f} against {metrics[name]:.4f}. {remedy}",
                warning=True,
            )

    def _errors(self, model: TrainedModel) -> dict[str, float]:
        edges = self.edges
        if edges.values is None:
            raise GrabiError("A model of ratings needs test edges with values, or k= to rank them.")
        predicted = Server(model, self.scorer).predict(
            self.users[edges.users], self.items[edges.items]
        )
        errors = predicted.astype(np.float64) - edges.values
        sums = [np.square(errors).sum(), np.abs(errors).sum(), len(edges)]
        squared, absolute, count = self.world.all_sum(sums).tolist()
        return {"rmse": math.sqrt(squared / count), "mae": absolute / count}

    def ranking(
        self,
        model: TrainedModel,
        k: int,
        share: float = 1,
        lister: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> dict[str, float]:
        """Means over a `share` of the users who have a hit. An item that the model lacks is missed.

        A `lister` stands in for the model: it gives the best items for rows of the users' tables.
        """
        liked = self.hits(model)
        items = self.items[liked.items]
        starts = arrays.offsets(liked.users, len(self.users))
        wanted = Lists(starts, items[np.lexsort((items, liked.users))])
        users = np.flatnonzero(np.diff(starts))
        sampled = users[self.graph.users.numbers[users] < share * len(self.graph.users.directory)]
        users = sampled if self.world.all_sum(len(sampled)) else users  # numbers are in hash order
        count = self.world.all_sum(len(users))
        require(
            count, "The held-out edges have no positive value to rank. See min_hit and keep_seen."
        )

        sums = np.zeros(4)
        shown = np.zeros(len(model.items.directory.ids), bool)
        server, table_rows = Server(model, self.scorer), self._rows(model)
        ranker, keep_seen = server.ranker("users", self._allowed), self.measuring.keep_seen
        for block in ranker.catalogue.query_blocks(len(users), k):
            rows = users[block]
            asking = table_rows[rows]
            best = (
                lister(asking)
                if lister
                else ranker.best(server.askers("users", asking, keep_seen), k)[0]
            )
            hits = wanted.contain(rows.repeat(best.shape[1]), best.ravel()).reshape(best.shape)
            sums += ranking_sums(hits & (best != UNKNOWN), np.diff(starts)[rows], k)
            shown[model.items.directory.visit(np.unique(best[best != UNKNOWN]))[1]] = True

        values = [
            *self.world.all_sum(sums) / count,
            self.world.all_sum(shown.sum()) / len(model.items.directory),
        ]
        names = ("recall", "precision", "ndcg", "map", "coverage")
        return {f"{name}@{k}": float(value) for name, value in zip(names, values, strict=True)}


def ranking_sums(hits: np.ndarray, relevant: np.ndarray, k: int) -> np.ndarray:
    """Recall, precision, NDCG and average precision, summed over the rows of `hits`."""
    possible = np.minimum(relevant, k)
    ranks = np.arange(1, max(hits.shape[1], possible.max(initial=0)) + 1)
    gains, found = 1 / np.log2(ranks + 1), hits.sum(1)
    ndcg = (hits * gains[: hits.shape[1]]).sum(1) / gains.cumsum()[possible - 1]
    average_precision = (hits * hits.cumsum(1) / ranks[: hits.shape[1]]).sum(1) / possible
    return np.sum([found / relevant, found / k, ndcg, average_precision], axis=1)
