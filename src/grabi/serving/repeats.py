"""Lists for repeat buying: what a user has had before gains by how much of it they had."""

import numpy as np

from grabi.data.directory import UNKNOWN
from grabi.serving.catalogue import Catalogue
from grabi.serving.lists import Lists, Pasts
from grabi.serving.model import TrainedModel


def with_repeats(
    model: TrainedModel,
    catalogue: Catalogue,
    vectors: np.ndarray,
    own: Pasts,
    excluded: Lists,
    best: np.ndarray,
    scores: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Only a user's own items gain, so the new best are among those and the old."""
    directory, count = catalogue.directory, np.int64(len(catalogue.directory))
    amounts = own.edges.amounts()
    open_ = directory.fetch(catalogue.permitted(), own.edges.items) & (amounts > 0)
    open_ &= ~np.isin(
        own.edges.users * count + own.edges.items, excluded.rows * count + excluded.entries
    )
    users, items = own.edges.users[open_], own.edges.items[open_]
    distinct, places = np.unique(items, return_inverse=True)
    theirs, biases = model.items.fetch(distinct, "vector", "bias")
    gained = (
        catalogue.scorer.pair_dots(vectors, users, theirs, places.astype(np.int32)) + biases[places]
    )
    gained += getattr(model.algo, "repeats", 0) * np.log1p(amounts[open_])

    rows = np.arange(len(best)).repeat(best.shape[1])
    others = (best.ravel() != UNKNOWN) & ~np.isin(
        rows * count + best.ravel(), users * count + items
    )
    users = np.concatenate([users, rows[others]])
    items = np.concatenate([items, best.ravel()[others]])
    worth = np.concatenate([gained, scores.ravel()[others]]).astype(np.float32)
    # A cold user's list is in an order of its own, at equal scores.
    ties = np.concatenate(
        [
            directory.fetch(directory.text_order, items[: len(gained)]),
            count + np.flatnonzero(others),
        ]
    )
    order = np.lexsort((ties, -worth, users))
    users, items, worth = users[order], items[order], worth[order]
    ranks = np.arange(len(users)) - np.searchsorted(users, users)
    shown = ranks < best.shape[1]
    best, scores = np.full_like(best, UNKNOWN), scores.copy()
    best[users[shown], ranks[shown]], scores[users[shown], ranks[shown]] = (
        items[shown],
        worth[shown],
    )
    return best, scores
