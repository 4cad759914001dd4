"""PowerLyra's hybrid cut."""

import numpy as np

from grabi.config.cuts import Hybrid
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: Hybrid, piece: Piece) -> Assignment:
    of_hubs = (piece.degrees > cut.threshold)[piece.u]
    return Assignment(np.where(of_hubs, piece.hash_v[piece.v], piece.hash_u[piece.u]))
