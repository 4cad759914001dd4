"""How much an edge counts for links, whatever the model's own half-life."""

from dataclasses import dataclass

import numpy as np

from grabi.config.data import seconds_of
from grabi.data.edges import Edges
from grabi.data.merging import LEAST_DECAY
from grabi.models.scale import Scale
from grabi.models.trained import TrainedModel


@dataclass(frozen=True)
class Strengths:
    """An edge's strength is log₂(1 + amount × weight), so a click has 1. A dislike has 0."""

    scale: Scale
    are_ratings: bool
    #: The time that ages count back from, and the halvings per second in the edges' weights.
    now: float
    rate: float

    @classmethod
    def of(cls, model: TrainedModel) -> "Strengths":
        half_life = model.recipe.keys.get("data.half_life")
        return cls(
            model.family.ranker.scale,
            model.fact("values") == "ratings",
            model.fact("last_time") or 0.0,
            1 / seconds_of(half_life) if half_life else 0.0,
        )

    def __call__(self, edges: Edges) -> np.ndarray:
        amounts = edges.floats
        if edges.values is not None:
            liked = self.scale.liked(amounts)
            amounts = liked.astype(np.float32) if self.are_ratings else amounts * liked
        if edges.weights is not None:  # links have clocks of their own, so the model's is undone
            amounts = amounts * (edges.weights / self.decay(edges, self.rate).clip(LEAST_DECAY))
        elif edges.values is None or self.are_ratings:
            return amounts
        return np.log2(1 + amounts.clip(max=1e30), dtype=np.float32)

    def decay(self, edges: Edges, rate: float) -> np.ndarray:
        """What is left of each edge after so many halvings per second."""
        if edges.times is None or not rate:
            return np.ones(len(edges), np.float32)
        return np.exp2(rate * (edges.times - self.now).clip(max=0)).astype(np.float32)
