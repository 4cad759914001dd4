"""BiCut (Chen et al., BiGraph), and the 3D partitioner that repeats it in every layer."""

from grabi.config.cuts import BiCut
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: BiCut, piece: Piece) -> Assignment:
    return piece.keep_together(piece.hash_u)
