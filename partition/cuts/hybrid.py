"""PowerLyra's hybrid cut."""

from dataclasses import dataclass

import numpy as np

from grabi.config.options import option
from grabi.partition.cuts.base import Assignment, Cut, Piece


@dataclass
class Hybrid(Cut):
    """An edge goes to h(u), unless u is a hub: then to h(v)."""

    name = "hybrid"

    threshold: int = option(100, "the degree above which a u is a hub", least=0)

    def assign(self, piece: Piece) -> Assignment:
        of_hubs = (piece.degrees > self.threshold)[piece.u]
        return Assignment(np.where(of_hubs, piece.hash_v[piece.v], piece.hash_u[piece.u]))
