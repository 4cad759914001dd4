"""The constrained cut of GraphBuilder: at most r + c − 1 replicas on an r × c grid of shards."""

import math

import numpy as np

from grabi.config.cuts import Grid
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: Grid, piece: Piece) -> Assignment:
    rows = max(r for r in range(1, math.isqrt(piece.shards) + 1) if piece.shards % r == 0)
    columns = piece.shards // rows
    u, v, row_from_u = piece.hash_u[piece.u], piece.hash_v[piece.v], piece.draws < 0.5
    return Assignment(
        np.where(row_from_u, u, v) // columns * columns + np.where(row_from_u, v, u) % columns
    )
