"""R-MAT graphs (Chakrabarti, Zhan and Faloutsos, 2004), made bipartite as in the GraBi paper."""

from collections.abc import Iterator

import numpy as np

from grabi.data.hashing import salt, uniform

# Graph500's probabilities of the four quadrants.
A, B, C, D = 0.57, 0.19, 0.19, 0.05
EDGE_FACTOR = 16


def parts(scale: int, part_edges: int, seed: int) -> Iterator[tuple[int, int, int]]:
    """Split the draws into parts by the leading bits of the source vertex, so parts share no pair.

    Each part is (prefix of the source vertex, bits in the prefix, number of draws).
    """
    random = np.random.default_rng([seed % 2**64, 0])
    # Only edges from a user to an item are kept. As B = C, doubling the draws makes up for that.
    pending = [(0, 0, 2 * EDGE_FACTOR << scale)]
    while pending:
        prefix, bits, draws = pending.pop()
        if draws <= part_edges or bits == scale:
            yield prefix, bits, draws
        else:
            upper = int(random.binomial(draws, A + B))
            pending += [(2 * prefix + 1, bits + 1, draws - upper), (2 * prefix, bits + 1, upper)]


def pairs(scale: int, part: tuple[int, int, int], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Generate one part's distinct edges, as (users, items).

    Each vertex is a user or an item at random, and edges within a side are dropped.
    """
    prefix, bits, draws = part
    random = np.random.default_rng([seed % 2**64, prefix, bits])
    source, target = np.zeros((2, draws), np.uint64)
    for level in range(scale):
        if level < bits:
            lower = np.full(draws, bool(prefix >> (bits - 1 - level) & 1))
        else:
            lower = random.random(draws, np.float32) >= A + B
        right = random.random(draws, np.float32) < np.where(lower, D / (C + D), B / (A + B))
        source, target = 2 * source + lower, 2 * target + right
    toss = salt(seed, "rmat side")
    kept = (uniform(source, toss) < 0.5) & (uniform(target, toss) >= 0.5)
    distinct = np.unique((source[kept] << np.uint64(32)) | target[kept]).astype(np.int64)
    return distinct >> 32, distinct & 0xFFFFFFFF
