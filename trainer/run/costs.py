"""What a job has cost in time and memory."""

import contextlib
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from grabi.comm import Group


class Stopwatch:
    """Where a job's time goes."""

    def __init__(self, *phases: str) -> None:
        self._start = time.perf_counter()
        self._seconds = dict.fromkeys(phases, 0.0)

    @contextlib.contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[phase] = self._seconds.get(phase, 0) + time.perf_counter() - start

    def read(self) -> dict[str, float]:
        return {**self._seconds, "total": time.perf_counter() - self._start}


def costs(clock: Stopwatch, world: Group) -> dict[str, Any]:
    """Gather the `seconds` and the `peak_rss_bytes` of summary.json. All ranks must call it."""
    return {"seconds": clock.read(), "peak_rss_bytes": world.all_gather(_peak_rss_bytes())}


def _peak_rss_bytes() -> int:
    with contextlib.suppress(OSError, IndexError):  # getrusage counts what a parent held too
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
