"""PowerLyra's hybrid cut: hash an edge by its u, or by its v if the u has a high degree."""

import numpy as np

from grabi.config.cuts import Hybrid
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: Hybrid, piece: Piece) -> Assignment:
    high_degree = (piece.degrees > cut.threshold)[piece.u]
    return Assignment(np.where(high_degree, piece.hash_v[piece.v], piece.hash_u[piece.u]))
