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
    among = test.among(np.isin(test.items, [UNKNOWN, *numbers]), Filter(rows))
    edges = world.all_sum(len(among.hits))
    if not (edges and len(numbers)):
        return {}

    features, history = _features_by_number(model, known), model.seen.user_edges
    liked = (
        (model.family.ranker.scale.preferences(history.edges.floats, np) > 0).astype(np.float32),
        history.edges.items,
        history.starts,
    )
    own = scipy.sparse.csr_array(liked, (len(history), features.shape[0]))
    candidates = features[numbers].T.tocsr()

    def by_tfidf(users: np.ndarray, k: int) -> np.ndarray:
        """A user's profile is the sum of its items' features."""
        best = np.empty((len(users), min(k, len(numbers))), np.int32)
        size = max(1, _BLOCK_NUMBERS // len(numbers))
        for start in range(0, len(users), size):
            some = users[start : start + size]
            scores = (own[some.clip(0)] @ features @ candidates).toarray() * (some != UNKNOWN)[
                :, None
            ]
            best[start : start + size] = numbers[np.argsort(-scores, axis=1, kind="stable")[:, :k]]
        return best

    measured = {
        "metrics": among.ranking(
            lists_of(model, scorer, among.wanted, test.measuring.keep_seen), k
        ),
        "tfidf": among.ranking(by_tfidf, k),
    }
    return {"cold": {"items": len(numbers), "edges": edges, **measured}}


def _features_by_number(model: TrainedModel, features: Features) -> Any:
    """On every rank, a row for each of the model's items."""
    world, known = model.world, model.family.ranker.feature_maps["items"]
    entries = known.entries(features).tocoo()
    rows = model.items.directory.find(features.ids)[entries.row]
    count = world.from_rank0(entries.nnz)
    columns = entries.data.astype(np.float32), rows, entries.col.astype(np.int32)
    values, rows, codes = (world.broadcast(column, count, 0) for column in columns)
    shape = len(model.items.directory), len(known.table.directory)
    return scipy.sparse.csr_array((values, (rows, codes)), shape)
