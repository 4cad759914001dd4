"""How well the items without edges are ranked among themselves, beside TF-IDF on their features."""

from typing import Any

import numpy as np
import scipy.sparse

from grabi.data.directory import UNKNOWN
from grabi.data.features import Features
from grabi.evaluation.held_out import HeldOut
from grabi.evaluation.listers import lists_of
from grabi.evaluation.metrics import DEFAULT_K
from grabi.kernels.api import Scorer
from grabi.models.trained import TrainedModel
from grabi.serving.catalogue import Filter

_BLOCK_NUMBERS = 1 << 22


def cold_items(
    model: TrainedModel, test: HeldOut, scorer: Scorer, known: Features
) -> dict[str, Any]:
    """Measure the `cold` of summary.json, if a test edge has such an item.

    All ranks must call it.
    """
    world, items, k = model.world, model.items, test.measuring.k or DEFAULT_K
    rows = np.flatnonzero(items.degrees == 0)
    numbers = np.concatenate(
        [
            np.array(some, np.int32)
            for some in world.all_gather((rows + items.directory.first).tolist())
        ]
    )
    # A new item without features is not in the model, and counts as missed.
    among = test.among(np.isin(test.items, np.append(numbers, UNKNOWN)), Filter(rows))
    edges = world.all_sum(len(among.hits))
    if not (edges and len(numbers)):
        return {}

    (tags, amounts), history = _features_by_number(model, known), model.seen.user_edges
    liked = (
        model.family.ranker.scale.liked(history.edges.floats).astype(np.float32),
        history.edges.items,
        history.starts,
    )
    own = scipy.sparse.csr_array(liked, (len(history), tags.shape[0]))
    cold_tags, cold_amounts = tags[numbers], amounts[numbers].astype(np.float32)

    def by_tfidf(users: np.ndarray, k: int) -> np.ndarray:
        """A user's profile is the sum of its items' features."""
        best = np.empty((len(users), min(k, len(numbers))), np.int32)
        size = max(1, _BLOCK_NUMBERS // max(cold_tags.shape))
        for start in range(0, len(users), size):
            some = users[start : start + size]
            items = own[some.clip(0)]
            scores = np.ascontiguousarray((cold_tags @ (items @ tags).T.toarray()).T)
            if amounts.size:
                scores += _sums(items, amounts) @ cold_amounts.T
            scores[some == UNKNOWN] = 0
            for place, row in enumerate(scores, start):
                best[place] = numbers[_highest(row, best.shape[1])]
        return best

    measured = {
        "metrics": among.ranking(
            lists_of(model, scorer, among.wanted, test.measuring.keep_seen), k
        ),
        "tfidf": among.ranking(by_tfidf, k),
    }
    return {"cold": {"items": len(numbers), "edges": edges, **measured}}


def _sums(items: Any, amounts: np.ndarray) -> np.ndarray:
    """The product `items @ amounts`, with few rows of `amounts` in float32 at once."""
    had, sums = np.unique(items.indices), np.zeros((items.shape[0], amounts.shape[1]), np.float32)
    for some in np.array_split(had, len(had) * amounts.shape[1] // _BLOCK_NUMBERS + 1):
        sums += items[:, some] @ amounts[some].astype(np.float32)
    return sums


def _highest(scores: np.ndarray, k: int) -> np.ndarray:
    """The places of the k highest scores, without sorting them all. Of equals the first wins."""
    least = np.partition(scores, -k)[-k]
    above = np.flatnonzero(scores > least)
    ties = np.flatnonzero(scores == least)[: k - len(above)]
    return np.concatenate([above[np.argsort(-scores[above], kind="stable")], ties])


def _features_by_number(model: TrainedModel, features: Features) -> tuple[Any, np.ndarray]:
    """On every rank, the sparse tags and the dense numbers of each of the model's items.

    The numbers are in float16, which is exact enough for a baseline and halves their memory.
    """
    world, known = model.world, model.family.ranker.feature_maps["items"]
    numbers, length = model.items.directory.find(features.ids), len(model.items.directory)
    entries = known.tags(features).tocoo()
    kept = numbers[entries.row] != UNKNOWN
    count = world.from_rank0(int(kept.sum()))
    columns = entries.data.astype(np.float32), numbers[entries.row], entries.col.astype(np.int32)
    values, rows, codes = (world.broadcast(column[kept], count, 0) for column in columns)
    tags = scipy.sparse.csr_array((values, (rows, codes)), (length, len(known.table.directory)))

    amounts = np.zeros((length, len(known.number_columns)), np.float16)
    if not amounts.size:
        return tags, amounts
    present, size = np.flatnonzero(numbers != UNKNOWN), features.block_rows
    for some in (present[start : start + size] for start in range(0, len(present), size)):
        amounts[numbers[some]] = known.numbers(features, some)
    return tags, world.broadcast(amounts, length, 0)
