"""The best partners for one side's vertices: items for users, or users for items."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from grabi.data.directory import UNKNOWN
from grabi.data.edges import other
from grabi.serving.ranking import Candidates
from grabi.serving.seen import Lists

if TYPE_CHECKING:
    from grabi.serving.model import Model


class Ranker:
    """Scores are predictions without clipping. All methods are collective."""

    def __init__(self, model: "Model", side: str, allowed: np.ndarray | None = None) -> None:
        self.model, self.side, self.queries = model, side, model.side(side)
        self.partners = model.side(other(side))
        self.candidates = Candidates(
            model.scorer,
            self.partners.directory,
            self.partners.vectors,
            self.partners.biases,
            allowed,
        )

    def known(
        self, numbers: np.ndarray, k: int, keep_seen: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """For vertices that this rank owns, or UNKNOWN ones."""
        cold = numbers == UNKNOWN
        rows = np.where(cold, UNKNOWN, numbers - self.queries.directory.first)
        vectors, biases = self.queries.fetch(numbers, "vector", "bias")
        seen = Lists.empty(len(rows)) if keep_seen else self.model.pairs.lists(self.side).pick(rows)
        return self.rank(vectors, biases, cold, seen, k)

    def rank(
        self, vectors: np.ndarray, biases: np.ndarray, cold: np.ndarray, excluded: Lists, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A cold query has a zero vector, which ranks by bias. Failing that, popularity does."""
        best, scores = self.candidates.best(vectors, excluded, k)
        scores = self.model.scale.restored(scores + biases[:, None].astype(np.float32))
        if not self.falls_back_on_biases and self.model.world.all_sum(cold.sum()):
            nothing = np.zeros((cold.sum(), 1), np.float32)
            best[cold], _ = self._popular.best(nothing, excluded.pick(np.flatnonzero(cold)), k)
            scores[cold] = self.model.scale.cold or 0
        return best, scores

    @property
    def falls_back_on_biases(self) -> bool:
        return self.model.scale.of_ratings and self.model.scale.cold is None

    @cached_property
    def _popular(self) -> Candidates:
        degrees = self.partners.degrees.astype(np.float32)
        return replace(
            self.candidates, vectors=np.zeros((len(degrees), 1), np.float32), offsets=degrees
        )
