"""Means over users, and their 95% intervals by a paired bootstrap."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: Users are dealt into this many groups, which are resampled whole. So the work has a bound.
GROUPS = 2048
_RESAMPLES = 1000


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Tally:
    """For each group of users: the sums of some metrics, and the number of lists in them."""

    sums: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, users: np.ndarray, metrics: np.ndarray) -> "Tally":
        """`metrics` has a row for each of the `users`, which are numbers or hashes."""
        groups = (users % GROUPS).astype(np.int64)
        sums = np.column_stack([np.bincount(groups, column, GROUPS) for column in metrics.T])
        # Without any users `bincount` gives integers, which could not be added to other ranks'
        # sums.
        return cls(sums.astype(np.float64), np.bincount(groups, minlength=GROUPS))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.sums + other.sums, self.counts + other.counts)

    def less(self, other: "Tally") -> "Tally":
        """The differences from another tally of the same users."""
        return Tally(self.sums - other.sums, self.counts)

    def means(self) -> np.ndarray:
        return self.sums.sum(0) / self.counts.sum()

    def estimates(self) -> list[Estimate]:
        """Each metric's mean, with its interval. The same tally always gives the same ones."""
        sums, counts = self.sums[self.counts > 0], self.counts[self.counts > 0]
        resamples = _resamples(len(counts))
        means = resamples @ sums / (resamples @ counts)[:, None]
        ends = np.quantile(means, [0.025, 0.975], axis=0)
        return [Estimate(*map(float, one)) for one in zip(self.means(), *ends, strict=True)]


@functools.lru_cache(maxsize=1)
def _resamples(groups: int) -> np.ndarray:
    """How often each resample draws each group."""
    drawn = np.random.default_rng(0).integers(groups, size=(_RESAMPLES, groups))
    drawn += groups * np.arange(_RESAMPLES)[:, None]
    return np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(np.float64)
