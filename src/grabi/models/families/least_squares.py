"""Models whose vectors minimize a squared error. A new user's vector is one linear solve."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from grabi.base.once import once
from grabi.config.algorithms import Algorithm
from grabi.kernels.api import settled
from grabi.kernels.cpu import conjugate
from grabi.kernels.cpu.passes import NO_BIASES
from grabi.kernels.cpu.runs import over_runs
from grabi.models.families.base import Factorization, Folded, float_rows, pairs_by_user
from grabi.models.scale import Scale
from grabi.models.user_edges import UserEdges
from grabi.native import threads
from grabi.native.row_vectors import as_rows

STEPS = 100  # at most: conjugate gradients stop once a row has converged
_SETTLED = settled(np.finfo(np.float32))


def weighted(numbers: Any, weights: Any | None) -> Any:
    return numbers if weights is None else numbers * weights


class LeastSquares(Factorization):
    """Unobserved entries are ignored in a model of ratings, and otherwise count as zeros."""

    @staticmethod
    def edge_terms(
        algo: Algorithm, scale: Scale, values: Any, weights: Any | None, arrays: Any
    ) -> tuple[Any, Any]:
        """Each edge's target and weight: an edge that scores s costs weight·s² − 2·target·s.

        If unobserved entries count, each costs s² already, so an edge adds only the difference.
        `arrays` is NumPy or torch, since training shares this. One number may stand for all edges.
        """
        targets = weighted(scale.standardized(values), weights)
        if algo.predicts_ratings and weights is not None:
            return targets, weights
        return targets, arrays.full_like(values[:1], algo.predicts_ratings)

    def fold_in(self, history: UserEdges) -> Folded:
        """Solve each user's normal equations, with no constraint on signs."""
        (y, c), neighbours = float_rows(self.items, history.edges.items)
        x = np.zeros((len(history), self.algo.dim), np.float32)
        b, degrees = np.zeros(len(history), np.float32), history.degrees
        biases = (b, c) if self.has_biases else (NO_BIASES, NO_BIASES)
        pulls, bias_pulls = self._right_sides(history)
        over_runs(
            conjugate.least_squares,
            history.starts,
            neighbours,
            *self._terms(history),
            *(as_rows(x), biases[0], as_rows(y), biases[1]),
            self.algo.penalty(degrees.astype(np.float32)),
            np.float32(self.algo.bias_reg),
            as_rows(self._gram),
            *(as_rows(pulls), bias_pulls),
            *(STEPS, _SETTLED),
        )
        return Folded(x, b, degrees == 0 if self.predicts_ratings else np.count_nonzero(x, 1) == 0)

    def explain(self, history: UserEdges, users: np.ndarray, items: np.ndarray) -> list[np.ndarray]:
        """A user's vector is A⁻¹·(Σ target·y + its prior's part), so each has an exact share."""
        (_, c), places = float_rows(self.items, history.edges.items)
        targets, weights = self._terms(history)
        targets = self.scale.scale * (targets - weights * c[places])
        solved = self._solved(history, users, items)
        return [inverse @ own.T * targets[edges] for inverse, own, edges in solved]

    def explain_prior(self, history: UserEdges, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        vectors, biases = self._right_sides(history)
        sides = np.column_stack([vectors, biases]) if self.has_biases else vectors
        solved = zip(self._solved(history, users, items), sides, strict=True)
        parts = (inverse @ side for (inverse, _, _), side in solved)
        return self.scale.scale * np.concatenate([np.empty(0), *parts])

    def _solved(
        self, history: UserEdges, users: np.ndarray, items: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, slice]]:
        """For each user: its pairs' items times A⁻¹, the items of its edges, and those edges."""
        (y, _), places = float_rows(self.items, history.edges.items)
        (asked,), gram = self.items.fetch(items, "vector"), self._gram
        weights = np.broadcast_to(self._terms(history)[1], len(places))
        with threads.one_blas_thread():
            for pairs, edges in pairs_by_user(history, users):
                own, wanted = y[places[edges]].astype(np.float64), asked[pairs]
                system = np.eye(self.algo.dim) * (self.algo.penalty(len(own)) + 1e-12)
                system += gram if len(gram) else 0
                if self.has_biases:  # the user's bias is one more unknown
                    own, wanted = (np.column_stack([t, np.ones(len(t))]) for t in (own, wanted))
                    system = np.pad(system, (0, 1))
                    system[-1, -1] = self.algo.bias_reg + 1e-12
                system += own.T * weights[edges] @ own
                yield np.linalg.solve(system, wanted.T).T if len(wanted) else wanted, own, edges

    def _right_sides(self, history: UserEdges) -> tuple[np.ndarray, np.ndarray]:
        """The priors' right-hand sides: `reg` and `bias_reg` shrink towards the prior, not to 0."""
        if not history.priors:
            return np.empty((0, self.algo.dim), np.float32), NO_BIASES
        vectors, biases = (table.astype(np.float32) for table in history.priors)
        return self.algo.penalty(0) * vectors, self.algo.bias_reg * biases

    def _terms(self, history: UserEdges) -> tuple[np.ndarray, np.ndarray]:
        edges = history.edges
        return self.edge_terms(self.algo, self.scale, edges.floats, edges.weights, np)

    @once
    def _gram(self) -> np.ndarray:
        """YᵀY, for the loss of a user's unobserved entries. It has no rows if they are ignored."""
        vectors, trained = self.items.vectors, self.items.degrees > 0
        if self.predicts_ratings:
            return vectors[:0].astype(np.float32)
        vectors = vectors if trained.all() else vectors[trained]  # skip items without edges
        with threads.one_blas_thread():
            return self.items.directory.group.all_sum(vectors.T @ vectors).astype(np.float32)
