"""Repeat buying: an item gains by how much of it the user has had."""

from dataclasses import dataclass

import numpy as np

from grabi.kernels.cpu.rescoring import Bonuses
from grabi.models.scale import Scale
from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges
from grabi.serving.catalogue import Queries
from grabi.serving.terms.base import Term


@dataclass(frozen=True)
class Repeats(Term):
    """An item of the user's own gains `gain` × ln(1 + the edge's weighted value)."""

    gain: float
    scale: Scale
    #: Whether some of a user's own items are never seen, such as those that were only viewed.
    has_targets: bool = False

    @classmethod
    def of(cls, model: TrainedModel) -> "Repeats | None":
        ranker = model.family.ranker
        if not ranker.algo.repeats:
            return None
        return cls(ranker.algo.repeats, ranker.scale, model.seen.graph.edges.targets is not None)

    def acts(self, keep_seen: bool) -> bool:
        return keep_seen or self.has_targets

    def added_to(self, queries: Queries, history: UserEdges) -> Queries:
        edges, count = history.edges, len(history)
        gains = np.log1p(edges.amounts().clip(0)) * self.scale.liked(edges.floats)
        # Query n takes its bonuses from user n's edges alone, scaled by `gain`.
        own = (
            np.arange(count + 1),
            np.arange(count, dtype=np.int32),
            np.full(count, self.gain, "f4"),
        )
        bonuses = Bonuses(*own, history.starts, edges.items, gains)
        return queries._replace(bonuses=(*queries.bonuses, bonuses))
