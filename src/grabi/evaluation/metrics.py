"""The ranking metrics. docs/evaluating.md defines them."""

import numpy as np

DEFAULT_K = 20
PER_USER = ("recall", "precision", "ndcg", "map")
MEANINGS = {
    "rmse": "the typical error of a predicted rating, where large ones count most; lower is better",
    "mae": "the mean error of a predicted rating; lower is better",
    "recall": "the share of a user's test items that are in their list",
    "precision": "the share of a list that the user did pick",
    "ndcg": "like recall, with more credit near the top of the list; a perfect list has 1",
    "map": "the mean precision of a list down to each of its hits",
    "coverage": "the share of all items that are in anyone's list",
}


def per_user(hits: np.ndarray, relevant: np.ndarray, k: int) -> np.ndarray:
    """A column for each of `PER_USER`, from which places of each list are `hits`.

    `relevant` is the number of items that each user's list should have held.

    >>> per_user(np.array([[False, True]]), np.array([1]), k=2).round(2).tolist()
    [[1.0, 0.5, 0.63, 0.5]]
    """
    possible, length = np.minimum(relevant, k), hits.shape[1]
    places = np.arange(1, max(length, possible.max(initial=0)) + 1)
    gains, found = 1 / np.log2(places + 1), hits.sum(1)
    ndcg = (hits * gains[:length]).sum(1) / gains.cumsum()[possible - 1]
    average_precision = (hits * hits.cumsum(1) / places[:length]).sum(1) / possible
    return np.column_stack([found / relevant, found / k, ndcg, average_precision])
