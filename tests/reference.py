"""The algorithms on dense NumPy matrices, straight from their equations.

They share nothing with grabi but the hash that draws the initial values.
"""

import numpy as np
import pyarrow as pa

from grabi.partition.hashing import keys_of, salt, uniform_rows


def keys(count):
    return keys_of(pa.array(map(str, range(count)), pa.large_string()))


def initial(shape, dim, low, high, seed=0):
    return [
        low + (high - low) * uniform_rows(keys(count), salt(seed, f"initial {side}"), range(dim))
        for side, count in zip(("users", "items"), shape, strict=True)
    ]


def als(values, seen, algo):
    """Returns every pair's prediction, and the last epoch's loss."""
    mean, spread = values[seen].mean(), values[seen].std()
    targets = (values - mean) / spread
    size = algo.dim**-0.5
    x, y = (np.c_[v, np.zeros(len(v))] for v in initial(values.shape, algo.dim, -size, size))

    def penalties(mask):
        return np.array(
            [[algo.reg + algo.reg_per_edge * n] * algo.dim + [algo.bias_reg] for n in mask.sum(1)]
        )

    def solve(rows, others, targets, mask):
        for row, penalty in enumerate(penalties(mask)):
            design = np.c_[others[mask[row], :-1], np.ones(mask[row].sum())]
            wanted = targets[row, mask[row]] - others[mask[row], -1]
            rows[row] = np.linalg.solve(design.T @ design + np.diag(penalty), design.T @ wanted)

    for _ in range(algo.epochs):
        solve(x, y, targets, seen)
        solve(y, x, targets.T, seen.T)
    scores = x[:, :-1] @ y[:, :-1].T + x[:, -1:] + y[:, -1]
    paid = (penalties(seen) * x**2).sum() + (penalties(seen.T) * y**2).sum()
    return mean + spread * scores, (((targets - scores)[seen] ** 2).sum() + paid) / seen.sum()
