"""The errors that users are meant to see."""

import difflib
from collections.abc import Iterable

from grabi.base.text import without_secrets


class GrabiError(Exception):
    """Bad input or a failed run. The message names the cause and, where there is one, the cure."""

    def __init__(self, message: str = "") -> None:
        super().__init__(without_secrets(message))


class LostRank(GrabiError):
    """A collective failed, because another rank died, stalled or cannot be reached."""


class RankFailed(GrabiError):
    """This rank cannot go on, and the others do not know it."""


class OutOfMemory(RankFailed, MemoryError):
    """An allocation was refused."""


class Stopped(GrabiError):
    """The job was asked to stop, by SIGTERM."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise GrabiError(message)


def unknown(kind: str, name: object, known: Iterable[str]) -> GrabiError:
    """The error for a name that is not among `known`, with the likeliest intended one."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    advice = f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."
    return GrabiError(f"Unknown {kind} '{name}'. {advice}")
