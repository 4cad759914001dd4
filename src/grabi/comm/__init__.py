"""Groups of ranks, and routes between them. Only `distributed` imports torch."""

from grabi.comm.group import ALONE, Group

__all__ = ["ALONE", "Group"]
