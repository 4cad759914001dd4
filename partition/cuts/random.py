"""PowerGraph's baseline: perfect balance, and the most mirrors."""

from dataclasses import dataclass

import numpy as np

from grabi.partition.cuts.base import Assignment, Cut, Piece


@dataclass
class Random(Cut):
    """An edge goes to a hash of its pair."""

    name = "random"

    def assign(self, piece: Piece) -> Assignment:
        return Assignment((piece.draws * np.float64(piece.shards)).astype(np.int16))
