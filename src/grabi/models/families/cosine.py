"""The models of `softmax`."""

from typing import Any

import numpy as np

from grabi.base.once import once
from grabi.config.algorithms import Softmax
from grabi.kernels.cpu import sphere
from grabi.kernels.cpu.runs import over_runs
from grabi.models.embedding import Embedding
from grabi.models.families.base import Factorization, Folded, float_rows, pairs_by_user
from grabi.models.families.implicit import strengths
from grabi.models.scale import Scale
from grabi.models.user_edges import UserEdges
from grabi.native import threads
from grabi.native.row_vectors import as_rows

SAMPLED_ITEMS = 4096


class Cosine(Factorization):
    """Vectors have length 1, and a pair's score is their cosine."""

    has_unit_vectors = True
    algo: Softmax

    @staticmethod
    def edge_weights(
        algo: Softmax, scale: Scale, values: Any, weights: Any | None, arrays: Any
    ) -> Any:
        """Each edge's weight in the loss.

        `arrays` is NumPy or torch, since training shares this.
        """
        liked = scale.preferences(values, arrays) > 0
        return arrays.where(liked, strengths(algo.confidence, values, weights, arrays), 0)

    def fold_in(self, history: UserEdges) -> Folded:
        """Descend each user's own part of the training loss, against one sample of the items."""
        (y, _), neighbours = float_rows(self.items, history.edges.items)
        x = np.zeros((len(history), self.algo.dim), np.float32)
        if history.priors:
            x += self.algo.feature_pull * history.priors.vectors
        edges = history.starts, neighbours, self._weights(history), as_rows(y)
        loss = self._sample, np.float32(self.algo.temperature), np.float32(self.algo.push)
        over_runs(sphere.fold_in, *edges, *loss, as_rows(x), row_cost=SAMPLED_ITEMS)
        return Folded(x, np.zeros(len(x), np.float32), np.count_nonzero(x, 1) == 0)

    def explain(self, history: UserEdges, users: np.ndarray, items: np.ndarray) -> list[np.ndarray]:
        """An edge's weight times its item's cosine, if positive. It is no exact part of a score."""
        (y, _), places = float_rows(self.items, history.edges.items)
        (asked,), weights = self.items.fetch(items, "vector"), self._weights(history)
        with threads.one_blas_thread():
            return [
                (asked[pairs] @ y[places[edges]].T.astype(np.float64)).clip(0) * weights[edges]
                for pairs, edges in pairs_by_user(history, users)
            ]

    def _weights(self, history: UserEdges) -> np.ndarray:
        edges = history.edges
        return self.edge_weights(self.algo, self.scale, edges.floats, edges.weights, np)

    @once
    def _sample(self) -> np.ndarray:
        return as_rows(self.items.fetch(sampled(self.items), "vector")[0].astype(np.float32))


def sampled(side: Embedding) -> np.ndarray:
    """Some vertices with edges, the same on every rank.

    Vertices are numbered in hash order, so the first ones are a random sample.
    """
    mine = side.directory.owned[side.degrees > 0][:SAMPLED_ITEMS].tolist()
    return np.concatenate(side.directory.group.all_gather(mine))[:SAMPLED_ITEMS].astype(np.int32)
