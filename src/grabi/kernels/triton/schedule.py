"""Divide the edges among the GPU's warps.

A warp takes a *piece*: all edges of a row, or some edges of a *hub*, which is a row with too many
for one warp. The sums of a hub's pieces are added in a fixed order.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from grabi.kernels.types import Adjacency


@dataclass(frozen=True)
class Tuning:
    """How work is divided. The defaults are those that suited a prototype on an H200."""

    piece: int = 512  # a row with more edges is a hub
    short: int = 16  # a row with at most this many edges uses smaller tiles
    numbers: int = 1024  # entries of neighbours that a warp holds at a time
    rows: int = 1  # pieces that one program takes

    def shape(self, width: int, short: bool = False) -> dict[str, Any]:
        """Return the compile-time constants of a launch on rows of `width` columns."""
        lanes = triton.next_power_of_2(width)
        tile = max(2, min(self.short // 2 if short else 16, self.numbers // lanes))
        warps = max(1, lanes // 256)  # so that a thread holds at most 8 entries of a row
        constants = {"ROWS": self.rows, "TILE": tile, "D": width, "LANES": lanes}
        # Without a budget, the assembler may spill registers to make room for another warp.
        return constants | {"num_warps": warps, "maxnreg": 96 if short and lanes <= 64 else 168}


#: The interpreter's cost is per operation, whatever its size, so it wants few and large programs.
INTERPRETED = Tuning(piece=64, numbers=1024, rows=256)


class Pieces(NamedTuple):
    """Ranges of edges, each within one row: the row, its first edge and its length."""

    rows: Tensor
    firsts: Tensor
    lengths: Tensor

    def part(self, some: slice) -> "Pieces":
        return Pieces(*(column[some].clone() for column in self))


@dataclass
class Schedule:
    """An adjacency's pieces, longest first, so that no warp starts a long row last."""

    long: Pieces
    short: Pieces
    hubs: Tensor
    hub_pieces: Pieces
    hub_of_piece: Tensor  # an index into `hubs`
    hub_starts: Tensor  # hub h has the pieces `hub_starts[h]:hub_starts[h + 1]`

    @classmethod
    def of(cls, adjacency: Adjacency, tuning: Tuning) -> "Schedule":
        lengths, rows = adjacency.starts.diff().sort(descending=True, stable=True)
        hubs, long = (int((lengths > most).sum()) for most in (tuning.piece, tuning.short))
        firsts, long = adjacency.starts[rows], max(hubs, long)
        all_rows = Pieces(rows, firsts, lengths.int())

        counts = (lengths[:hubs] + tuning.piece - 1) // tuning.piece
        starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
        hub = torch.repeat_interleave(counts)
        before = (torch.arange(len(hub), device=hub.device) - starts[hub]) * tuning.piece
        left = (lengths[hub] - before).clamp(max=tuning.piece)
        return cls(
            long=all_rows.part(slice(hubs, long)),
            short=all_rows.part(slice(long, None)),
            hubs=rows[:hubs].clone(),
            hub_pieces=Pieces(rows[hub], firsts[hub] + before, left.int()),
            hub_of_piece=hub,
            hub_starts=starts,
        )
