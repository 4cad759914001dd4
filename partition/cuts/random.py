"""PowerGraph's baseline: hash each edge. It has the best balance and the most mirrors."""

import numpy as np

from grabi.config.cuts import Random
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: Random, piece: Piece) -> Assignment:
    return Assignment((piece.draws * np.float64(piece.shards)).astype(np.int16))
