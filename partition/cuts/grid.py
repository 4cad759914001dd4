"""The constrained cut of GraphBuilder: at most r + c − 1 replicas on an r × c grid of shards."""

import math
from dataclasses import dataclass

import numpy as np

from grabi.partition.cuts.base import Assignment, Cut, Piece


@dataclass
class Grid(Cut):
    """A vertex may use the row and column of its hash. An edge goes where two such lines cross."""

    name = "grid"

    def assign(self, piece: Piece) -> Assignment:
        rows = max(r for r in range(1, math.isqrt(piece.shards) + 1) if piece.shards % r == 0)
        columns = piece.shards // rows
        u, v, heads = piece.hash_u[piece.u], piece.hash_v[piece.v], piece.draws < 0.5
        return Assignment(
            np.where(heads, u, v) // columns * columns + np.where(heads, v, u) % columns
        )
