"""Store a log's times as int64 steps, which keep nanoseconds apart where floats would not."""

import math
from dataclasses import dataclass

import numpy as np

from grabi.comm import Group

_BLOCK = 1 << 20


@dataclass(frozen=True)
class Timeline:
    """A linear map between seconds and integer steps. Step 0 is at `origin` seconds."""

    origin: float = 0.0
    steps_per_second: float = 1.0

    @classmethod
    def spanning(cls, seconds: np.ndarray, world: Group) -> "Timeline":
        """Return the finest timeline that holds all ranks' times. All ranks must call it."""
        ends = world.extremes(seconds) or (0, 0)
        span = max(ends[1] / 2 - ends[0] / 2, 1e-9)  # halves cannot overflow
        origin = min(max(ends[0], 0.0), ends[1])  # so that a stray year 1 rounds no other time
        return cls(origin, 10.0 ** math.floor(math.log10(4e18 / span)))

    def steps(self, seconds: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """Convert `seconds` to steps, in place. `ticks` are the rounding errors of `seconds`."""
        steps = seconds.view(np.int64)
        for start in range(0, len(seconds), _BLOCK):
            block = slice(start, start + _BLOCK)
            exact = seconds[block].astype(np.longdouble) - self.origin + ticks[block]
            steps[block] = np.rint(exact * self.steps_per_second)
        return steps

    def step_at(self, seconds: float | np.longdouble) -> int:
        exact = (np.longdouble(seconds) - self.origin) * self.steps_per_second
        return int(np.rint(np.clip(exact, -9e18, 9e18)))

    def seconds_at(self, step: float) -> float:
        return self.origin + step / self.steps_per_second


def as_date(seconds: float) -> str:
    """Write a time for a message, in UTC."""
    moment = np.datetime64(int(np.clip(seconds, -1e15, 1e15)), "s")
    return str(moment).replace("T", " ").removesuffix(" 00:00:00")
