"""What grabi tells the user along the way, through the `grabi` logger."""

import logging
from typing import Protocol

logger = logging.getLogger("grabi")


class Rank(Protocol):
    rank: int


def notify(world: Rank, message: str, warning: bool = False) -> None:
    """All ranks may call this; one speaks."""
    if world.rank == 0:
        logger.log(logging.WARNING if warning else logging.INFO, "%s", message)
