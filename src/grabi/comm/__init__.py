"""Every call to torch.distributed is made in this package."""

from grabi.comm.distributed import ALONE, join, launched, speaking_for_host
from grabi.comm.group import Group

__all__ = ["ALONE", "Group", "join", "launched", "speaking_for_host"]
