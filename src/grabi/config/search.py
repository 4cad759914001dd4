"""How `tune` may vary an option. Each option names its own range."""

from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Factor:
    """Up to so many times more or less than the best value so far."""

    times: float
    least: float = 1e-4


@dataclass(frozen=True)
class Step:
    """Up to so much more or less than the best value so far."""

    size: float
    least: float
    most: float


@dataclass(frozen=True)
class Choice:
    """Any of the option's choices."""


@dataclass(frozen=True)
class Size:
    """An option that mostly helps as it grows, and costs time. It is multiplied by `factors`."""

    most: int
    factors: tuple[int, ...] = (2,)


@dataclass(frozen=True)
class Clock:
    """A duration, or none. It is tried at shares of the time that the log spans."""


Range: TypeAlias = Factor | Step | Choice | Size | Clock
