"""Bipartite graphs in which the n-th most active vertex of a side has a degree ∝ n^−skew."""

from collections.abc import Iterator

import numpy as np

from grabi.data.hashing import GOLDEN, mix, salt, unit
from grabi.native.jit import jit


def degrees(users: int, items: int, edges: int, skew: float) -> np.ndarray:
    """Return power-law user degrees that sum to `edges`, each from 1 to half the items."""
    weights, cap = np.arange(1, users + 1) ** -skew, (items + 1) // 2
    low, high = 0.0, cap / weights[-1]
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if np.floor((middle * weights).clip(1, cap)).sum() <= edges
            else (low, middle)
        )
    found = (low * weights).clip(1, cap).astype(np.int64)
    found[np.flatnonzero(found < cap)[: edges - found.sum()]] += 1
    return found


def parts(degrees: np.ndarray, part_edges: int) -> Iterator[range]:
    """Split the users into ranges of at most `part_edges` edges, or else of a single user."""
    stops, first = np.cumsum(degrees), 0
    while first < len(degrees):
        stop = max(
            first + 1,
            int(np.searchsorted(stops, stops[first] - degrees[first] + part_edges, "right")),
        )
        yield range(first, stop)
        first = stop


def pairs(
    degrees: np.ndarray, users: range, items: int, skew: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw distinct items for each of `users`, and return the edges as (users, items)."""
    mine = degrees[users.start : users.stop]
    drawn = _draw(mine, users.start, items, skew, salt(seed, "power law"))
    return np.repeat(np.arange(users.start, users.stop), mine), drawn


@jit
def _draw(degrees: np.ndarray, first: int, items: int, skew: float, salt: np.uint64) -> np.ndarray:
    drawn, last_user = np.empty(degrees.sum(), np.int64), np.full(items, -1, np.int32)
    edge, reach = 0, (items + 1) ** (1 - skew) - 1
    for user, degree in enumerate(degrees):
        stream, stop = mix(np.uint64(first + user) ^ salt), edge + degree
        while edge < stop:
            stream += GOLDEN
            item = min(int((1 + reach * unit(mix(stream))) ** (1 / (1 - skew))) - 1, items - 1)
            if last_user[item] != user:
                last_user[item], drawn[edge] = user, item
                edge += 1
    return drawn
