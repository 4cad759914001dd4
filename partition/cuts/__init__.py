"""The cuts. Each is a module of the cut's name, whose `assign` maps each edge to a shard."""

import importlib

from grabi.config.cuts import Cut
from grabi.partition.cuts.base import Assignment, Piece

_SHARED_MODULES = {"3d": "bicut"}


def assign(cut: Cut, piece: Piece) -> Assignment:
    """Assign each edge of `piece` to a shard. All ranks must call it, each with its own piece."""
    module = importlib.import_module(f"{__name__}.{_SHARED_MODULES.get(cut.name, cut.name)}")
    return module.assign(cut, piece)
