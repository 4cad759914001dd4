"""The map between the user's values and the standardized ones that a model fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Scale:
    """Only models of ratings have a range, `low` to `high`, that predictions are clipped to."""

    mean: float = 0.0
    scale: float = 1.0
    low: float | None = None
    high: float | None = None
    #: The prediction for an unknown id, in a model that has no mean to fall back on.
    cold: float | None = None
    #: A rating below this is a dislike. None if the values are no ratings on a known scale.
    dislike_below: float | None = None
    #: The `variance` of an unknown user and of an unknown item, in a model that has that column.
    unknown_variances: list[float] | None = None

    def preferences(self, values: Any, arrays: Any) -> Any:
        """The values, with positive dislikes set to 0. `arrays` is NumPy or torch."""
        if self.dislike_below is None or self.dislike_below <= 0:
            return values
        return arrays.where((values < self.dislike_below) & (values > 0), 0, values)

    def liked(self, values: Any) -> Any:
        """A mask of the values that are positive and no dislike."""
        if self.dislike_below is None or self.dislike_below <= 0:
            return values > 0
        return values >= self.dislike_below

    def standardized(self, values: Any) -> Any:
        standard = values - self.mean
        standard /= self.scale
        return standard

    def restored(self, scores: np.ndarray) -> np.ndarray:
        return scores if self.scale == 1 and not self.mean else self.mean + self.scale * scores

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return values if self.low is None else values.clip(self.low, self.high)
