"""The traffic between masters and their copies on the other shards of a layer."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from grabi.partition.comm import Group
from grabi.trainer.kernels.tensor import TensorKernels


@dataclass
class Link:
    """Both `copies` and `masters` are local rows, grouped by the rank at the other end."""

    peers: Group
    kernels: TensorKernels
    copies: Tensor
    copy_counts: list[int]
    masters: Tensor
    master_counts: list[int]
    idle: bool  # on every rank, so all may skip it

    def collect(self, *tables: Tensor) -> None:
        """Add the copies' rows to their masters', always in the order of the shards."""
        if self.idle:
            return
        arrived = self.peers.swap(_pack(tables, self.copies), self.copy_counts, self.master_counts)
        masters = self.masters.split(self.master_counts)
        for table, columns in zip(tables, _unpack(arrived, tables), strict=True):
            for rows, more in zip(masters, columns.split(self.master_counts), strict=True):
                if len(rows):
                    self.kernels.add_rows(table, rows, more)

    def publish(self, *tables: Tensor) -> None:
        """Overwrite the copies' rows with their masters'."""
        if self.idle:
            return
        arrived = self.peers.swap(_pack(tables, self.masters), self.master_counts, self.copy_counts)
        for table, columns in zip(tables, _unpack(arrived, tables), strict=True):
            table.index_copy_(0, self.copies, columns)

    def restricted(self, chosen: Tensor) -> "Link":
        """The link for only those copies whose rows are `chosen` on their own rank."""
        if self.idle:
            return self
        here = chosen[self.copies]
        there = self.peers.swap(here.to(torch.uint8), self.copy_counts, self.master_counts).bool()
        return replace(
            self,
            copies=self.copies[here],
            copy_counts=[int(some.sum()) for some in here.split(self.copy_counts)],
            masters=self.masters[there],
            master_counts=[int(some.sum()) for some in there.split(self.master_counts)],
        )

    def renumbered(self, rows: Tensor) -> "Link":
        """The same link, for tables in which row r stands at `rows[r]`."""
        return replace(self, copies=rows[self.copies], masters=rows[self.masters])

    def shifted(self, first: int) -> "Link":
        """The same link, for tables that start at the row `first`."""
        return replace(self, copies=self.copies - first, masters=self.masters - first)


def _pack(tables: tuple[Tensor, ...], rows: Tensor) -> Tensor:
    picked = [table.index_select(0, rows) for table in tables]
    return picked[0] if len(picked) == 1 else torch.column_stack(picked)


def _unpack(packed: Tensor, tables: tuple[Tensor, ...]) -> list[Tensor]:
    if len(tables) == 1:
        return [packed]
    parts = packed.split([table.shape[1:].numel() for table in tables], dim=1)
    return [
        part if table.ndim == 2 else part[:, 0] for part, table in zip(parts, tables, strict=True)
    ]
