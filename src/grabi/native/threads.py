"""A rank's threads: how many it may use, and the pool that compiled kernels run on."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

T = TypeVar("T")
R = TypeVar("R")

_limit: int | None = None


def available_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores that this process may use, after its affinity mask and its CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # no such cgroup, or no quota ("max")
            quota, period = map(int, " ".join((cgroup / n).read_text() for n in names).split())
            if quota > 0:
                return max(1, min(cores or 1, math.floor(quota / period)))
    return cores or 1


def count() -> int:
    return _limit or available_cores()


@contextlib.contextmanager
def limit(threads: int) -> Iterator[None]:
    """Hold the pool and Arrow to `threads`."""
    global _limit
    before = _limit, pa.cpu_count()
    _limit = threads
    pa.set_cpu_count(threads)
    try:
        yield
    finally:
        _limit = before[0]
        pa.set_cpu_count(before[1])


def each(function: Callable[[T], R], tasks: Iterable[T]) -> list[R]:
    """`map` on the pool, with the calling thread as one of the workers."""
    tasks = list(tasks)
    threads = min(count(), len(tasks))
    queue = iter(list(enumerate(tasks)))  # taking from a list iterator is atomic
    results: dict[int, R] = {}

    def work() -> None:
        for position, task in queue:
            results[position] = function(task)

    helpers = [_pool(count(), os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[position] for position in range(len(tasks))]


def meanwhile(work: Callable[[], R]) -> Callable[[], R]:
    """Start `work` on a thread of its own. Calling the result waits for it."""
    own = ThreadPoolExecutor(1)
    result = own.submit(work).result
    own.shutdown(wait=False)
    return result


def spans(length: int, least: int = 1 << 14) -> list[slice]:
    """`range(length)` in a few pieces per thread, none much shorter than `least`."""
    pieces = max(1, min(4 * count(), length // least))
    return [slice(length * i // pieces, length * (i + 1) // pieces) for i in range(pieces)]


@functools.lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by the process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="grabi")
