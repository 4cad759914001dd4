"""BiCut (Chen et al., BiGraph), and the 3D partitioner that repeats it in every layer."""

from dataclasses import dataclass

from grabi.partition.cuts.base import Assignment, Cut, Piece


@dataclass
class BiCut(Cut):
    """Each u goes to h(u) with all its edges, so only V has mirrors."""

    name = "bicut"

    def assign(self, piece: Piece) -> Assignment:
        return piece.keep_whole(piece.hash_u)


@dataclass
class ThreeD(BiCut):
    name = "3d"
    layered = True
