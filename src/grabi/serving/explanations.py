"""Which of a user's own items count most towards a score. See docs/recommending.md."""

from typing import NamedTuple

import numpy as np

from grabi.config.algorithms import Softmax
from grabi.native import threads
from grabi.serving.fold_in import neighbours_of
from grabi.serving.lists import Pasts
from grabi.serving.objective import edge_pulls, edge_terms
from grabi.serving.server import Server


class Reasons(NamedTuple):
    """Pair `pairs[n]` owes `shares[n]` of its score, or `amounts[n]`, to the item `items[n]`."""

    pairs: np.ndarray
    items: np.ndarray
    shares: np.ndarray
    amounts: np.ndarray


def reasons_for(
    server: Server, pasts: Pasts, users: np.ndarray, items: np.ndarray, k: int
) -> Reasons:
    """Collective. Up to k for each pair of a row of `pasts` and an item. `users` are sorted."""
    model, algo, edges = server.model, server.model.algo, pasts.edges
    places, y, c = neighbours_of(server, pasts)
    (wanted,) = model.items.fetch(items, "vector")
    if isinstance(algo, Softmax):
        pulls = edge_pulls(algo, pasts.values, edges.weights, np)
    else:
        terms = edge_terms(algo, model.scale, pasts.values, edges.weights, np)
        targets, weights = (np.broadcast_to(term, len(edges)) for term in terms)
        pulls = targets - weights * c[places]
        gram = server.item_gram if algo.task == "ranking" else 0

    def least_squares(own: np.ndarray, asked: np.ndarray, span: slice) -> np.ndarray:
        """The user's vector is A⁻¹·Σ pull·y, so each y has a part of its own in any score."""
        penalties = np.full(algo.dim, algo.penalty(len(own)), np.float64)
        if algo.biased:  # the user's bias is one more unknown
            own, asked = (np.column_stack([t, np.ones(len(t))]) for t in (own, asked))
            penalties = np.append(penalties, getattr(algo, "bias_reg", 0))
        system = own.T * weights[span] @ own + gram + np.diag(penalties + 1e-12)
        return np.linalg.solve(system, asked.T).T @ own.T

    found = [Reasons(*(np.empty(0, kind) for kind in (np.int32, np.int32, np.float32, np.float32)))]
    bounds = np.searchsorted(users, np.arange(len(pasts.starts)))
    with threads.one_blas_thread():
        for user in np.flatnonzero((np.diff(bounds) > 0) & (np.diff(pasts.starts) > 0)):
            span, pairs = slice(*pasts.starts[user : user + 2]), np.arange(*bounds[user : user + 2])
            own, asked = y[places[span]].astype(np.float64), wanted[pairs]
            softmax = isinstance(algo, Softmax)
            amounts = (asked @ own.T).clip(0) if softmax else least_squares(own, asked, span)
            amounts *= model.scale.scale * pulls[span]
            totals = amounts.sum(1, keepdims=True)
            shares = amounts / np.where(totals, totals, np.inf)
            top = np.argsort(-shares, axis=1, kind="stable")[:, :k]
            picked = (np.take_along_axis(table, top, 1).ravel() for table in (shares, amounts))
            found.append(
                Reasons(pairs.repeat(top.shape[1]), edges.items[span][top.ravel()], *picked)
            )
    columns = zip(*found, strict=True)
    return Reasons(
        *(np.concatenate(some, dtype=some[0].dtype, casting="same_kind") for some in columns)
    )
