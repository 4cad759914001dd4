"""Every call to torch.distributed is made in this package."""

from grabi.partition.comm.group import Group
from grabi.partition.comm.world import ALONE, join, launched, speaking_for_host

__all__ = ["ALONE", "Group", "join", "launched", "speaking_for_host"]
