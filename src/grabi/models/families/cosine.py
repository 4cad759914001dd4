"""The models of `softmax`."""

from typing import Any

import numpy as np

from grabi.base.once import once
from grabi.config.algorithms import Softmax
from grabi.kernels.cpu import sphere
from grabi.kernels.cpu.runs import over_runs
from grabi.models.embedding import Embedding, Rows
from grabi.models.families.base import Factorization, Folded, float_rows, pairs_by_user
from grabi.models.families.implicit import strengths
from grabi.models.scale import Scale
from grabi.models.seen import Seen
from grabi.models.user_edges import UserEdges
from grabi.native import threads
from grabi.native.row_vectors import as_rows

SAMPLED_ITEMS = 4096
_ITEM_STEPS, _RATE, _MOMENTUM, _AT_ONCE = 8, 2.0, 0.5, 128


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
        liked = scale.liked(values)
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

    def solve(self, side: str, edges: UserEdges, rows: np.ndarray, seen: Seen) -> Rows:
        """An item descends its own part of the training loss, against a sample of the users."""
        if side == "users":
            return super().solve(side, edges, rows, seen)
        from scipy.sparse import csr_array  # late, as queries never need SciPy

        totals = self._user_totals(seen)
        shares = np.where(totals > 0, totals, 1) ** -self.algo.damping
        (x, _), places = float_rows(self.users, edges.edges.items)
        weights = self._weights(edges) * self.users.directory.fetch(shares, edges.edges.items)
        by_item = csr_array((weights, places, edges.starts), (len(rows), len(x)), np.float32)
        pulls, pull_weights = by_item @ x, by_item.sum(1)[:, None]
        if self.items.has_priors:
            pulls += self.algo.feature_pull * self.items.at(rows, "prior_vector")[0]

        crowd = self._crowd(shares * totals)
        y = self.items.at(rows, "vector")[0].astype(np.float32)
        y = np.where(y.any(1, keepdims=True), y, _unit(pulls))

        def descend(span: slice) -> None:
            y[span] = self._descended(y[span], pulls[span], pull_weights[span], *crowd)

        with threads.one_blas_thread():
            threads.each(descend, [slice(n, n + _AT_ONCE) for n in range(0, len(y), _AT_ONCE)])
        return Rows(y, np.zeros(len(y), np.float32))

    def _user_totals(self, seen: Seen) -> np.ndarray:
        """The weight of each user's edges."""
        graph = seen.graph
        sums = np.zeros(len(graph.users))
        for some in graph.edges.blocks():
            weights = self.edge_weights(self.algo, self.scale, some.floats, some.weights, np)
            sums += np.bincount(some.users, weights, len(sums))
        return graph.users.directory.add_up(graph.users.numbers, sums)

    def _crowd(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sampled users' vectors over the temperature, and the log of how hard each one pushes."""
        world, numbers = self.users.directory.group, sampled(self.users)
        x = self.users.fetch(numbers, "vector")[0].astype(np.float32) / self.algo.temperature
        y = self.items.fetch(sampled(self.items), "vector")[0].astype(np.float32)
        items = world.all_sum(np.count_nonzero(self.items.degrees))
        own = self.users.directory.fetch(weights, numbers)
        own *= self.algo.push * world.all_sum(weights.sum()) / (own.sum() or 1)
        partitions = [np.exp(some @ y.T).mean(1) for some in np.array_split(x, 8)]
        pushes = own / (items * np.concatenate(partitions))
        return x, np.log(pushes.clip(1e-300)).astype(np.float32)

    def _descended(
        self, y: np.ndarray, pulls: np.ndarray, weights: np.ndarray, x: np.ndarray, logs: np.ndarray
    ) -> np.ndarray:
        temperature, velocity = self.algo.temperature, np.zeros_like(y)
        for _ in range(_ITEM_STEPS):
            pushes = np.exp(y @ x.T + logs)
            gradient = pulls - temperature * (pushes @ x)
            gradient /= np.maximum(weights, pushes.sum(1, keepdims=True)).clip(1e-30)
            gradient -= (gradient * y).sum(1, keepdims=True) * y
            velocity = _MOMENTUM * velocity + _RATE * temperature * gradient
            y = _unit(y + velocity)
        return y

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


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)


def sampled(side: Embedding) -> np.ndarray:
    """Some vertices with edges, the same on every rank.

    Vertices are numbered in hash order, so the first ones are a random sample.
    """
    mine = side.directory.owned[side.degrees > 0][:SAMPLED_ITEMS].tolist()
    return np.concatenate(side.directory.group.all_gather(mine))[:SAMPLED_ITEMS].astype(np.int32)
