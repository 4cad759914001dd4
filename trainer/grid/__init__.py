"""The L × P grid of ranks, as the few operations that algorithms are written against."""

from grabi.trainer.grid.build import Grid, build_grid
from grabi.trainer.grid.side import Rows, Side

__all__ = ["Grid", "Rows", "Side", "build_grid"]
