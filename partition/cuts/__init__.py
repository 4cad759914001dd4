"""Cuts map each edge to a shard. Each module's `assign` is the rule of the cut of its name."""

import importlib

from grabi.config.cuts import Cut
from grabi.partition.cuts.base import Assignment, Piece

_BORROWED_RULES = {"3d": "bicut"}


def assign(cut: Cut, piece: Piece) -> Assignment:
    """Every rank calls this with its own piece."""
    module = importlib.import_module(f"{__name__}.{_BORROWED_RULES.get(cut.name, cut.name)}")
    return module.assign(cut, piece)
