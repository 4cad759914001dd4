"""What grabi tells the user along the way, through the `grabi` logger."""

import logging
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from grabi.comm import Group

logger = logging.getLogger("grabi")


def notify(world: "Group", message: str, warning: bool = False) -> None:
    """All ranks may call this; one speaks."""
    if world.rank == 0:
        logger.log(logging.WARNING if warning else logging.INFO, "%s", message)
