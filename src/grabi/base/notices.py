"""What grabi tells the user along the way, through the `grabi` logger."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Protocol

from grabi.base.text import without_secrets


def _hide_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = without_secrets(record.getMessage()), ()
    return True


logger = logging.getLogger("grabi")
_quiet = ContextVar("quiet", default=False)
logger.addFilter(_hide_secrets)


class Rank(Protocol):
    rank: int


def notify(world: Rank, message: str, warning: bool = False) -> None:
    """Log a message. All ranks may call it, and rank 0 alone speaks."""
    if world.rank == 0 and not _quiet.get():
        logger.log(logging.WARNING if warning else logging.INFO, "%s", message)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Around work that is done again, whose notices the user has had."""
    before = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(before)
