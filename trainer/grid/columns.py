"""Communication between the layers of a shard, each of which holds a slice of the columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from grabi.comm import Group
from grabi.partition.layers import column_slices


@dataclass
class Columns:
    """Converts tables between a split by columns (*narrow*) and a split by rows (*wide*).

    A narrow table has this layer's slice of D columns, or of several blocks of D side by side.
    """

    layers: Group
    dim: int

    def __post_init__(self) -> None:
        self.slices = column_slices(self.dim, self.layers.size)
        self.mine = self.slices[self.layers.rank]

    def share(self, rows: int, layer: int | None = None) -> slice:
        """Return the slice of `rows` rows that a layer gets from `widen`; by default this layer."""
        layer = self.layers.rank if layer is None else layer
        return slice(rows * layer // self.layers.size, rows * (layer + 1) // self.layers.size)

    def padded(self, table: Tensor) -> Tensor:
        """Pad a narrow table to all columns, with zeros in those of the other layers."""
        if self.layers.size == 1:
            return table
        return torch.nn.functional.pad(table, (self.mine.start, self.dim - self.mine.stop))

    def widen(self, table: Tensor) -> Tensor:
        """Exchange this layer's columns of all rows for all columns of its share of the rows."""
        if self.layers.size == 1:
            return table
        blocks = table.shape[1] // len(self.mine)
        narrow, wide = self._sizes(len(table), blocks)
        parts = self.layers.all_to_all(table.flatten(), narrow, wide).split(wide)
        slices = [
            part.view(-1, len(columns)) for part, columns in zip(parts, self.slices, strict=True)
        ]
        return torch.cat(slices, dim=1).view(-1, blocks * self.dim)

    def narrow(self, share: Tensor, rows: int) -> Tensor:
        """Undo `widen`, for a table of `rows` rows in all."""
        if self.layers.size == 1:
            return share
        blocks = share.shape[1] // self.dim
        narrow, wide = self._sizes(rows, blocks)
        slices = share.reshape(-1, self.dim).split([len(columns) for columns in self.slices], dim=1)
        arrived = self.layers.all_to_all(
            torch.cat([part.flatten() for part in slices]), wide, narrow
        )
        return arrived.view(rows, blocks * len(self.mine))

    def _sizes(self, rows: int, blocks: int) -> tuple[list[int], list[int]]:
        """Return how many numbers `widen` sends to each layer, and receives from each."""
        shares = [self.share(rows, layer) for layer in range(self.layers.size)]
        lengths = [(share.stop - share.start) * blocks for share in shares]
        narrow = [length * len(self.mine) for length in lengths]
        return narrow, [lengths[self.layers.rank] * len(columns) for columns in self.slices]
