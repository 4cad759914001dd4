"""Ratings from a planted low-rank model, and small in-memory graphs with such ratings."""

import numpy as np
import pyarrow as pa

from grabi.data.hashing import salt, uniform_rows

PLANTED_RANK = 8
NOISE = 0.5
DEMO_USERS, DEMO_ITEMS, DEMO_EDGES = 3000, 1000, 200_000


def planted_values(users: np.ndarray, items: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return ratings of 3.5 + a rank-8 product of variance 1 + noise, fixed by the ids and seed."""
    values = np.empty(len(users), np.float32)
    for start in range(0, len(values), 1 << 18):
        block = slice(start, start + (1 << 18))
        u, v = (ends[block].astype(np.uint64) for ends in (users, items))
        x, y = _planted_vectors(u, v, seed)
        noise = _standardized_uniform(u << np.uint64(32) ^ v, salt(seed, "noise"), 4).sum(1) / 2
        values[block] = 3.5 + np.einsum("ed,ed->e", x, y) / PLANTED_RANK**0.5 + NOISE * noise
    return values


def rated(users: np.ndarray, items: np.ndarray, seed: int = 0) -> pa.Table:
    return pa.table({"user": users, "item": items, "rating": planted_values(users, items, seed)})


def log_normal(
    users: int, items: int, edges: int, sigmas: tuple[float, float] = (1, 1.5), seed: int = 0
) -> pa.Table:
    """Generate exactly `edges` distinct pairs, shuffled, with log-normal degrees on both sides."""
    random = np.random.default_rng(seed)
    weights = [
        random.lognormal(0, sigma, n) for sigma, n in zip(sigmas, (users, items), strict=True)
    ]
    pairs = np.empty(0, np.int64)
    while len(pairs) < edges:
        draws = (edges - len(pairs)) * 5 // 4 + 100
        u, v = (
            np.repeat(np.arange(len(w)), random.multinomial(draws, w / w.sum())) for w in weights
        )
        pairs = np.sort(np.concatenate([pairs, u * items + random.permutation(v)]))
        pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])]
    ends = [end.astype(np.int32) for end in np.divmod(random.permutation(pairs)[:edges], items)]
    return rated(ends[0], ends[1], seed)


def demo() -> pa.Table:
    """Generate the demo's ratings, from 1 to 5. Users tend to rate popular items that they like."""
    random, users, items, edges = np.random.default_rng(0), DEMO_USERS, DEMO_ITEMS, DEMO_EDGES
    x, y = _planted_vectors(
        np.arange(users, dtype=np.uint64), np.arange(items, dtype=np.uint64), seed=0
    )
    appeal = np.einsum("ud,id->ui", x, y) / PLANTED_RANK**0.5 + random.gumbel(size=(users, items))
    appeal += random.normal(0, 0.7, (users, 1)) + random.normal(0, 1, items)
    picked = np.flatnonzero(appeal >= np.partition(appeal.ravel(), -edges)[-edges])
    u, v = (end.astype(np.int32) for end in np.divmod(random.permutation(picked), items))
    return pa.table(
        {"user": u, "item": v, "rating": (planted_values(u, v) - 0.5).round().clip(1, 5)}
    )


def _planted_vectors(users: np.ndarray, items: np.ndarray, seed: int) -> list[np.ndarray]:
    return [
        _standardized_uniform(keys, salt(seed, f"planted {side}"), PLANTED_RANK)
        for side, keys in (("users", users), ("items", items))
    ]


def _standardized_uniform(keys: np.ndarray, salt: np.uint64, columns: int) -> np.ndarray:
    """Return a row of uniform numbers of mean 0 and variance 1 for each key."""
    return (uniform_rows(keys, salt, range(columns), np.float32) - 0.5) * 12**0.5
