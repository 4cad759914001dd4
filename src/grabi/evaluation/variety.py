"""How varied and how popular a model's lists are. All ranks must call each function."""

import numpy as np

from grabi.data.directory import UNKNOWN
from grabi.evaluation.listers import Lister
from grabi.models.embedding import Embedding

_MOST_USERS = 2000  # a hashed sample of the users
_BLOCK_NUMBERS = 1 << 22


def variety(lister: Lister, users: Embedding, items: Embedding, k: int) -> dict[str, float]:
    """The mean over lists of 1 − the cosine of two of their items, and of their items' users."""
    world, k = users.directory.group, min(k, len(items.directory))
    rows, sums = np.flatnonzero(users.directory.owned < _MOST_USERS).astype(np.int32), np.zeros(4)
    for block in world.blocks(len(rows), 1 + _BLOCK_NUMBERS // (k * items.vectors.shape[1])):
        lists = lister(rows[block], k)
        vectors, degrees = items.fetch(lists.ravel(), "vector", "degree")
        units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)
        units = units.reshape(*lists.shape, vectors.shape[1])
        lengths = (lists != UNKNOWN).sum(1)
        cosines = np.square(units.sum(1)).sum(1) - np.square(units).sum((1, 2))
        has_pairs = lengths > 1
        distances = 1 - cosines[has_pairs] / (lengths * (lengths - 1))[has_pairs]
        sums += distances.sum(), has_pairs.sum(), degrees.sum(), lengths.sum()
    distance, lists_counted, degree, places = world.all_sum(sums)
    return {
        f"variety@{k}": float(distance / max(lists_counted, 1)),
        f"popularity@{k}": float(degree / max(places, 1) / len(users.directory)),
    }
