"""A model that is ready to answer. What is the same for every request is made once."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from grabi.base.once import once
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES, other
from grabi.kernels.api import Scorer
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.native import arrays, threads
from grabi.serving.catalogue import Catalogue, Filter
from grabi.serving.embedding import Embedding
from grabi.serving.lists import Lists, Pasts
from grabi.serving.model import TrainedModel
from grabi.serving.repeats import with_repeats

BLOCK_NUMBERS = 1 << 24
SAMPLED_ITEMS = 4096


class Askers(NamedTuple):
    """Vertices that want partners. One of which nothing is known is `cold`, and has zeros."""

    vectors: np.ndarray
    biases: np.ndarray
    cold: np.ndarray
    excluded: Lists
    #: Their own edges, if those add to the scores.
    own: Pasts | None = None


@dataclass(eq=False)
class Server:
    """It works on vertex numbers. Methods are collective, and threads may share a server."""

    model: TrainedModel
    scorer: Scorer = field(default_factory=CpuScorer)

    def __post_init__(self) -> None:
        self.catalogues = {side: Catalogues(self.scorer, self.model.side(side)) for side in SIDES}

    def predict(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        model, scale = self.model, self.model.scale
        scores = np.empty(len(users), model.users.vectors.dtype)
        rows_at_once = max(1, BLOCK_NUMBERS // model.users.vectors.shape[1])
        few_rows = max(len(model.users.directory), len(model.items.directory)) <= rows_at_once
        for block in model.world.blocks(len(users), BLOCK_NUMBERS if few_rows else rows_at_once):
            x, b, i = _distinct_rows(model.users, users[block])
            y, c, j = _distinct_rows(model.items, items[block])
            scores[block] = self.scorer.pair_dots(x, i, y, j) + b[i] + c[j]
        values = scale.clipped(scale.restored(scores))
        if scale.cold is not None:
            values[(users == UNKNOWN) | (items == UNKNOWN)] = scale.cold
        return values

    def askers(self, side: str, rows: np.ndarray, keep_seen: bool = False) -> Askers:
        """The vertices in these rows of this rank's tables, or UNKNOWN ones."""
        model, embedding = self.model, self.model.side(side)
        numbers = np.where(rows == UNKNOWN, UNKNOWN, rows + embedding.directory.first)
        vectors, biases = embedding.fetch(numbers, "vector", "bias")
        cold = rows == UNKNOWN
        cold[~cold] = self.learned_nothing(side, rows[~cold])
        seen = Lists.empty(len(rows)) if keep_seen else model.pairs.lists(side).pick(rows)
        repeating = side == "users" and self.counts_repeats(keep_seen)
        return Askers(
            vectors, biases, cold, seen, model.pairs.pasts.pick(rows) if repeating else None
        )

    def learned_nothing(self, side: str, rows: np.ndarray | int) -> np.ndarray:
        """Whether vertices have edges, but like nothing. Ratings and `svd` learn from any value."""
        embedding, algo = self.model.side(side), self.model.algo
        if algo.task == "ratings" or algo.name == "svd":
            return ~embedding.vectors[rows].any(-1) & (algo.task == "ranking")
        unliked = (embedding.likes[rows] == 0) & (embedding.degrees[rows] > 0)
        return unliked | ~embedding.vectors[rows].any(-1)

    def counts_repeats(self, keep_seen: bool) -> bool:
        """Whether users' own items gain. Those that were only viewed are open to any list."""
        gain = getattr(self.model.algo, "repeats", 0)
        return bool(gain) and (keep_seen or self.model.pairs.graph.edges.targets is not None)

    def ranker(self, side: str, wanted: Filter | None = None, queries: int = 0) -> "Ranker":
        """What ranks the partners for so many `queries` by vertices of `side`."""
        return Ranker(self.model, self.catalogues[other(side)], wanted or Filter(), queries)

    @once
    def item_gram(self) -> np.ndarray:
        vectors = self.model.items.vectors
        with threads.one_blas_thread():
            return self.model.world.all_sum(vectors.T @ vectors).astype(np.float32)

    @once
    def item_sample(self) -> np.ndarray:
        """The vectors of some items, the same on every rank. The first numbers are a random few."""
        numbers = np.arange(min(SAMPLED_ITEMS, len(self.model.items.directory)), dtype=np.int32)
        return self.model.items.fetch(numbers, "vector")[0].astype(np.float32)


@dataclass(eq=False)
class Catalogues:
    """The three orders in which a side's vertices can be ranked."""

    scorer: Scorer
    side: Embedding

    @once
    def by_score(self) -> Catalogue:
        return Catalogue(self.scorer, self.side.directory, self.side.vectors, self.side.biases)

    @once
    def by_popularity(self) -> Catalogue:
        degrees = self.side.likes.astype(np.float32)
        return replace(self.by_score, vectors=np.zeros((len(degrees), 1), "f4"), offsets=degrees)

    @once
    def by_cosine(self) -> Catalogue:
        norms = np.linalg.norm(self.side.vectors, axis=1, keepdims=True)
        units = self.side.vectors / np.where(norms > 0, norms, 1)
        return replace(self.by_score, vectors=units, offsets=np.zeros(len(units), np.float32))


class Ranker:
    """Serves one request, which may come in many blocks. Scores are unclipped predictions."""

    def __init__(
        self, model: TrainedModel, partners: Catalogues, wanted: Filter, queries: int
    ) -> None:
        self.model, self.scale, self.world = model, model.scale, model.world
        self.catalogue = partners.by_score.filtered(wanted, queries)
        self._request = partners, wanted, queries

    @once
    def _popular(self) -> Catalogue:
        partners, wanted, queries = self._request
        return partners.by_popularity.filtered(wanted, queries)

    def best(self, askers: Askers, k: int) -> tuple[np.ndarray, np.ndarray]:
        """A cold asker's zero vector ranks by bias. In a model without biases, popularity does."""
        vectors, biases, cold, excluded, own = askers
        best, scores = self.catalogue.best(vectors, excluded, k)
        scores = self.scale.restored(scores + biases[:, None].astype(np.float32))
        if not self.scale.falls_back_on_biases and self.world.all_sum(np.count_nonzero(cold)):
            nothing = np.zeros((cold.sum(), 1), np.float32)
            best[cold], _ = self._popular.best(nothing, excluded.pick(np.flatnonzero(cold)), k)
            scores[cold] = self.scale.cold or 0
        if own:
            return with_repeats(self.model, self.catalogue, vectors, own, excluded, best, scores)
        return best, scores


def _distinct_rows(side: Embedding, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
    """The vector and bias of each distinct vertex among `numbers`, and each number's row there."""
    places = (numbers - UNKNOWN).astype(np.int32)
    distinct = arrays.distinct(places, len(side.directory) + 1) + UNKNOWN
    return *side.fetch(distinct, "vector", "bias"), places
