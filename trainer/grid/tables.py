"""Convert between training's tables, split by shard and layer, and full rows in a directory."""

import numpy as np
import torch
from torch import Tensor

from grabi.trainer.grid.side import Side

BLOCK_NUMBERS = 1 << 21


def to_owners(side: Side, table: Tensor, may_share: bool = False) -> np.ndarray:
    """Gather the masters' rows, with all columns, into a table of `side.directory`.

    With `may_share`, the result may share memory with `table`, which is safe once training ends.
    """
    if may_share and side.world.size == 1 and np.array_equal(side.numbers, side.directory.owned):
        return table.cpu().numpy()
    width = _width(side, table)
    dtype = table[:0].cpu().numpy().dtype
    out = np.empty((len(side.directory.ids), *([width] if table.ndim == 2 else [])), dtype)
    for block in side.world.blocks(side.n_owned, max(1, BLOCK_NUMBERS // width)):
        share = side.columns.share(block.stop - block.start)
        rows = side.columns.widen(table[block]) if table.ndim == 2 else table[block][share]
        route, indices = side.directory.visit(side.numbers[block][share])
        out[indices] = route.send(rows.cpu().numpy())
    return out


def from_owners(side: Side, source: np.ndarray, table: Tensor) -> None:
    """Fill `table`, for every vertex on this rank, from a table of `side.directory`."""
    columns = side.columns
    for block in side.world.blocks(len(table), max(1, BLOCK_NUMBERS // _width(side, table))):
        numbers = side.numbers[block]
        if table.ndim == 1:
            table[block] = torch.from_numpy(side.directory.fetch(source, numbers)).to(table)
        else:
            share = side.directory.fetch(source, numbers[columns.share(len(numbers))])
            table[block] = columns.narrow(torch.from_numpy(share).to(table), len(numbers))


def _width(side: Side, table: Tensor) -> int:
    return table.shape[1] // len(side.columns.mine) * side.columns.dim if table.ndim == 2 else 1
