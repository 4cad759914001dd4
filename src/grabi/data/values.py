"""The one place that decides what a log's values mean: ratings, amounts or nothing.

A key decides, then the column's name, and then statistics that a few rows cannot move.
"""

import math
from dataclasses import dataclass

import numpy as np

from grabi.config.data import Data
from grabi.data.graph import Graph
from grabi.data.readers.names import guess_value_kind

_SAMPLE = 1 << 18  # rows
_USUAL_TOPS = (5, 10, 100)


@dataclass(frozen=True)
class Spread:
    """Where some values lie. `low` and `high` leave out a few rows at each end."""

    low: float
    twentieth: float
    median: float
    top_twentieth: float
    high: float
    #: Whether nearly all are whole or half numbers.
    is_discrete: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Spread":
        ordered = np.sort(values.astype(np.float64))
        few, last = min(max(3, len(ordered) // 100), len(ordered) // 6), len(ordered) - 1
        tail = max(few, len(ordered) // 20)
        low, twentieth, median, top, high = ordered[[few, tail, last // 2, last - tail, last - few]]
        odd = np.count_nonzero(2 * ordered % 1)
        return cls(low, twentieth, median, top, high, bool(odd <= 2 * few))

    @property
    def is_all_ones(self) -> bool:
        return self.low == self.high == 1

    @property
    def rises_from_the_bottom(self) -> bool:
        """Whether most values are near the lowest and a few far above it, as counts are."""
        above, below = self.top_twentieth - self.median, self.median - self.twentieth
        skewed = above >= 2.5 * below and self.top_twentieth >= 2 * self.median
        mostly_ones = self.twentieth == 1 and self.top_twentieth <= 2
        return self.high > 1 and self.twentieth >= 0 and (skewed or mostly_ones)

    @property
    def has_long_tail(self) -> bool:
        return self.rises_from_the_bottom and self.high > 10

    @property
    def scale(self) -> list[float] | None:
        """The scale that such ratings are on. Logs often keep only its upper end."""
        top = max(self.high, -self.low)
        if top > max(_USUAL_TOPS):
            return None
        top = next((usual for usual in _USUAL_TOPS if 0.7 * usual < top <= usual), math.ceil(top))
        if top <= 1 and self.is_discrete and self.low > 0:  # half a star, and one
            top = 5
        bottom = -top if self.twentieth < 0 else 0 if self.low < 0.5 or top in (1, 100) else 1
        return [float(bottom), float(top)] if bottom < top else None


def sampled_values(graph: Graph) -> np.ndarray:
    """The values of a hashed sample of the users, on every rank. All ranks must call it."""
    world, users, values = graph.group, graph.users, graph.edges.values
    assert values is not None
    chosen = np.searchsorted(users.numbers, len(users.directory) * _SAMPLE / graph.total_edges)
    mine = values[: graph.starts("users")[chosen]].astype(np.float32)
    counts = world.all_gather(len(mine))
    return world.all_to_all_array(np.tile(mine, world.size), [len(mine)] * world.size, counts)


def resolved(data: Data, name: str, values: np.ndarray | None) -> Data:
    """Fill in `value_kind`, `scale` and `duplicates`, from a column's `name` and some `values`."""
    if values is None or not len(values):
        return data
    if data.value_kind != "auto" and data.duplicates != "auto" and "value_kind" not in data.given:
        return data  # as a model's recipe has them
    spread, named = Spread.of(values), guess_value_kind(name)
    kind = "ratings" if data.scale else data.value_kind
    if kind == "auto" and named == "ratings":  # tools such as Spark call any value a rating
        kind = "amounts" if spread.is_all_ones or spread.has_long_tail else "ratings"
    elif kind == "auto":
        counted = named == "amounts" or spread.is_all_ones or spread.rises_from_the_bottom
        kind = "amounts" if counted else "ratings"

    # Real numbers under no telling name may be strengths, of which none is a dislike.
    on_a_scale = spread.is_discrete or "ratings" in (named, data.value_kind)
    scale = spread.scale if kind == "ratings" and on_a_scale else None
    are_clicks = spread.is_all_ones and "amounts" not in (named, data.value_kind)
    merging = "sum" if kind == "amounts" and not are_clicks else "mean"
    keys = {"value_kind": kind, "scale": data.scale or scale}
    keys |= {"duplicates": merging} if data.duplicates == "auto" else {}
    return data.resolving(**keys)
