"""Communication between the ranks (processes) of a job. Only `distributed` imports torch."""

from grabi.comm.group import ALONE, Group

__all__ = ["ALONE", "Group"]
