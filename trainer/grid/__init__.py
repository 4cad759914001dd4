"""The distributed operations that algorithms are written in, on a grid of layers × shards.

`grabi.partition` defines shard, layer, replica, master and mirror.
"""

from grabi.trainer.grid.build import Grid, build_grid
from grabi.trainer.grid.side import Rows, Side

__all__ = ["Grid", "Rows", "Side", "build_grid"]
