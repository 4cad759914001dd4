"""How well a model does on held-out edges."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES, Edges
from grabi.data.graph import Graph
from grabi.kernels.api import Scorer
from grabi.native import arrays
from grabi.serving.baselines import biases_only, popularity
from grabi.serving.model import TrainedModel
from grabi.serving.seen import Lists
from grabi.serving.server import Server

DEFAULT_K = 20
_UNASKED_SCORES = 1 << 30  # user–item pairs to score for a ranking that was not asked for
_LEAST_USERS = 1000


class Evaluation:
    """Held-out edges, matched once to the ids of `known`. A user's edges are all at its owner.

    A model of ratings is validated by its errors, and by its ranking only if `k` is given. Its
    test always ranks too, because small errors say nothing of its lists.
    """

    def __init__(
        self, known: Graph | TrainedModel, held_out: Graph, k: int | None, scorer: Scorer
    ) -> None:
        self.scorer = scorer
        self.graph, self.edges, self.k, self.world = held_out, held_out.edges, k, held_out.group
        self.users, self.items = (
            known.side(side).directory.find(held_out.side(side).fetch_ids()) for side in SIDES
        )

    def metrics(self, model: TrainedModel) -> dict[str, float]:
        return self._measure(model, lambda: model, lambda: model)

    def assess(self, model: TrainedModel, may_repeat: bool) -> dict[str, Any]:
        """The `metrics`, a trivial `baseline`'s, and what is odd about the `test` edges."""
        users, items = self.users[self.edges.users], self.items[self.edges.items]
        unseen = self.graph.items.numbers[self.items == UNKNOWN]
        repeats = 0
        if may_repeat:
            rows = np.where(users == UNKNOWN, UNKNOWN, users - model.users.directory.first)
            repeats = model.pairs.lists("users").contain(rows, items).sum()
        counts = {
            "edges": len(users),
            "cold_users": (self.users == UNKNOWN).sum(),
            "cold_items": len(np.unique(self.graph.items.directory.visit(unseen)[1])),
            "cold_edges": ((users == UNKNOWN) | (items == UNKNOWN)).sum(),
            "repeats": repeats,
        }
        counts = dict(zip(counts, self.world.all_sum(list(counts.values())).tolist(), strict=True))
        if counts["repeats"]:
            notify(
                self.world,
                f"{counts['repeats']:,} test edges repeat a training edge.",
                warning=True,
            )
        if counts["cold_edges"] > counts["edges"] / 2:
            notify(
                self.world,
                "Most test edges have an unknown id. Check data.user and data.item.",
                warning=True,
            )
        metrics = self.metrics(model)
        baseline = self._measure(model, lambda: biases_only(model), lambda: popularity(model))
        if "rmse" in metrics and not self.k and self.world.all_sum(len(self._liked)):
            share = max(_LEAST_USERS, _UNASKED_SCORES // len(model.items.directory)) / len(
                self.graph.users.directory
            )
            metrics |= self._ranking(model, DEFAULT_K, share)
            baseline |= self._ranking(popularity(model), DEFAULT_K, share)
            counts |= {"ranked_share": share} if share < 1 else {}
        self._warn_if_popularity_wins(model, metrics, baseline)
        return {"metrics": metrics, "baseline": baseline, "test": counts}

    def _warn_if_popularity_wins(
        self, model: TrainedModel, metrics: dict[str, float], baseline: dict[str, float]
    ) -> None:
        name = f"ndcg@{self.k or DEFAULT_K}"
        if name in metrics and baseline[name] > metrics[name]:
            remedy = "For better lists, try `grabi tune`."
            if model.algo.task == "ratings":
                remedy = "It fits ratings, not what users pick. For lists use algo=softmax."
            notify(
                self.world,
                f"The most popular items make better lists than this model: {name} is "
                f"{baseline[name]:.4f} against {metrics[name]:.4f}. {remedy}",
                warning=True,
            )

    @cached_property
    def _liked(self) -> Edges:
        return self.edges if self.edges.values is None else self.edges[self.edges.values > 0]

    def _measure(
        self,
        model: TrainedModel,
        predictor: Callable[[], TrainedModel],
        ranker: Callable[[], TrainedModel],
    ) -> dict[str, float]:
        """The metrics that suit `model`: the errors of `predictor`, the lists of `ranker`."""
        if not model.scale.of_ratings or (self.k and self.edges.values is None):
            return self._ranking(ranker(), self.k or DEFAULT_K)
        return self._errors(predictor()) | (self._ranking(ranker(), self.k) if self.k else {})

    def _errors(self, model: TrainedModel) -> dict[str, float]:
        edges = self.edges
        if edges.values is None:
            raise GrabiError("A model of ratings needs test edges with values, or k= to rank them.")
        predicted = Server(model, self.scorer).predict(
            self.users[edges.users], self.items[edges.items]
        )
        errors = predicted.astype(np.float64) - edges.values
        squared, absolute = self.world.all_sum([np.square(errors).sum(), np.abs(errors).sum()])
        count = self.graph.total_edges
        return {"rmse": math.sqrt(squared / count), "mae": absolute.item() / count}

    def _ranking(self, model: TrainedModel, k: int, share: float = 1) -> dict[str, float]:
        """Means over a `share` of the users who like some held-out item.

        An item that training never saw counts as missed.
        """
        liked = self._liked
        items = self.items[liked.items]
        starts = arrays.offsets(liked.users, len(self.users))
        wanted = Lists(starts, items[np.lexsort((items, liked.users))])
        users = np.flatnonzero(np.diff(starts))
        sampled = users[self.graph.users.numbers[users] < share * len(self.graph.users.directory)]
        users = sampled if self.world.all_sum(len(sampled)) else users  # numbers are in hash order
        count = self.world.all_sum(len(users))
        require(count, "The held-out edges have no positive value to rank.")

        sums = np.zeros(4)
        shown = np.zeros(len(model.items.directory.ids), bool)
        server = Server(model, self.scorer)
        ranker, first = server.ranker("users"), model.users.directory.first
        table_rows = np.where(self.users == UNKNOWN, UNKNOWN, self.users - first)
        for block in ranker.catalogue.query_blocks(len(users), k):
            rows = users[block]
            best, _ = ranker.best(server.askers("users", table_rows[rows]), k)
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
