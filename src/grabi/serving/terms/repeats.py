"""Repeat buying: an item gains by how much of it the user has had."""

from dataclasses import dataclass

import numpy as np

from grabi.kernels.cpu.rescoring import Bonuses
from grabi.models.scale import Scale
from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges
from grabi.serving.catalogue import Queries


@dataclass(frozen=True)
class Repeats:
    """An item of the user's own gains `gain` × ln(1 + the edge's weighted value)."""

    gain: float
    scale: Scale

    @classmethod
    def of(cls, model: TrainedModel, keep_seen: bool) -> "Repeats | None":
        """None unless lists can hold a user's own items. Those that were only viewed always can."""
        gain = model.family.ranker.algo.repeats
        acts = gain and (keep_seen or model.seen.graph.edges.targets is not None)
        return cls(gain, model.family.ranker.scale) if acts else None

    def added_to(self, queries: Queries, history: UserEdges) -> Queries:
        edges, count = history.edges, len(history)
        gains = np.log1p(edges.amounts().clip(0)) * (self.scale.preferences(edges.floats, np) > 0)
        # Query n takes its bonuses from user n's edges alone, scaled by `gain`.
        own = (
            np.arange(count + 1),
            np.arange(count, dtype=np.int32),
            np.full(count, self.gain, "f4"),
        )
        bonuses = Bonuses(*own, history.starts, edges.items, gains)
        return queries._replace(bonuses=(*queries.bonuses, bonuses))
