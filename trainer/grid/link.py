"""Communication between masters and their copies on the other shards of a layer."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from grabi.comm import Group
from grabi.kernels.api import Backend


@dataclass
class Link:
    """The exchange of rows between masters and their copies.

    `copies` and `masters` are both local rows, grouped by the rank at the other end. The two lists
    of counts give the size of each rank's group.
    """

    peers: Group
    kernels: Backend
    copies: Tensor
    copy_counts: list[int]
    masters: Tensor
    master_counts: list[int]
    idle: bool  # no rank has copies, so all skip the exchange
    wire: torch.dtype  # the dtype in which vectors are sent; scalars are sent unrounded

    def add_to_masters(self, *tables: Tensor) -> None:
        """Add the copies' rows to their masters', always in the order of the shards."""
        if self.idle:
            return
        arrived = self.peers.all_to_all(
            self._pack(tables, self.copies), self.copy_counts, self.master_counts
        )
        masters = self.masters.split(self.master_counts)
        for table, columns in zip(tables, self._unpack(arrived, tables), strict=True):
            for rows, more in zip(masters, columns.split(self.master_counts), strict=True):
                if len(rows):
                    self.kernels.add_rows(table, rows, more)

    def send_to_copies(self, *tables: Tensor) -> None:
        """Overwrite the copies' rows with their masters'."""
        if self.idle:
            return
        arrived = self.peers.all_to_all(
            self._pack(tables, self.masters), self.master_counts, self.copy_counts
        )
        for table, columns in zip(tables, self._unpack(arrived, tables), strict=True):
            table.index_copy_(0, self.copies, columns)

    def restricted(self, chosen: Tensor) -> "Link":
        """Return the link for only those copies whose rows are `chosen` on their own rank."""
        if self.idle:
            return self
        here = chosen[self.copies]
        there = self.peers.all_to_all(
            here.to(torch.uint8), self.copy_counts, self.master_counts
        ).bool()
        return replace(
            self,
            copies=self.copies[here],
            copy_counts=[int(some.sum()) for some in here.split(self.copy_counts)],
            masters=self.masters[there],
            master_counts=[int(some.sum()) for some in there.split(self.master_counts)],
        )

    def renumbered(self, rows: Tensor) -> "Link":
        """Return the same link, for tables in which row r has moved to `rows[r]`."""
        return replace(self, copies=rows[self.copies], masters=rows[self.masters])

    def shifted(self, first: int) -> "Link":
        """Return the same link, for tables that start at the row `first`."""
        return replace(self, copies=self.copies - first, masters=self.masters - first)

    def _pack(self, tables: tuple[Tensor, ...], rows: Tensor) -> Tensor:
        """Pack the given rows of all `tables` into one message of the dtype `wire`."""
        picked = [table.index_select(0, rows) for table in tables]
        parts = [
            some.to(self.wire)
            if some.ndim == 2
            else some.view(self.wire).view(len(rows), self._wire_width(some))
            for some in picked
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    def _unpack(self, packed: Tensor, tables: tuple[Tensor, ...]) -> list[Tensor]:
        parts = packed.split([self._wire_width(table) for table in tables], dim=1)
        return [
            part.to(table.dtype)
            if table.ndim == 2
            else part.clone(memory_format=torch.contiguous_format).view(-1).view(table.dtype)
            for part, table in zip(parts, tables, strict=True)
        ]

    def _wire_width(self, table: Tensor) -> int:
        return table.shape[1] if table.ndim == 2 else table.element_size() // self.wire.itemsize
