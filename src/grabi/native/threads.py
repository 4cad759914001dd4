"""A rank's threads: how many it may use, and the pool that compiled kernels run on."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from grabi.native.limits import available_cores

T = TypeVar("T")
R = TypeVar("R")

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def count() -> int:
    """Return how many threads the calling code may use."""
    return _limit.get() or available_cores()


@contextlib.contextmanager
def limit(threads: int) -> Iterator[None]:
    """Limit the calling code to `threads`. Other threads of the process keep their own limits."""
    before = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(before)


def one_blas_thread() -> contextlib.AbstractContextManager:
    """Limit BLAS to one thread in a block, as its idle threads would spin on the pool's cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import numpy  # noqa: F401  (its BLAS must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def each(function: Callable[[T], R], tasks: Iterable[T]) -> list[R]:
    """Map `function` over `tasks` on the pool, with the calling thread as one of the workers."""
    tasks = list(tasks)
    if len(tasks) < 2:
        return [function(task) for task in tasks]
    threads = count()
    queue = iter(list(enumerate(tasks)))  # taking from a list iterator is atomic
    results: dict[int, R] = {}

    def work() -> None:
        for position, task in queue:
            results[position] = function(task)

    helpers = [
        _pool(threads, os.getpid()).submit(copy_context().run, work)
        for _ in range(min(threads, len(tasks)) - 1)
    ]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    # A cancelled helper waits in the pool's queue, and must keep no arrays alive meanwhile.
    function = None  # type: ignore[assignment]
    return [results.pop(position) for position in range(len(tasks))]


def in_background(work: Callable[[], R]) -> Callable[[], R]:
    """Start `work` on a new thread. Return a function that waits for it and gives its result."""
    own = ThreadPoolExecutor(1)
    result = own.submit(copy_context().run, work).result
    own.shutdown(wait=False)
    return result


def rounds(tasks: Iterator[T]) -> Iterator[list[T]]:
    """Yield `tasks` in batches of one per thread, preparing the next batch in the background."""

    def take() -> list[T]:
        return list(itertools.islice(tasks, count()))

    batch = take()
    while batch:
        next_batch = in_background(take) if len(batch) > 1 else take
        yield batch
        batch = next_batch()


def spans(length: int, least: int = 1 << 14) -> list[slice]:
    """Split `range(length)` into a few slices per thread, none much shorter than `least`."""
    n_spans = min(4 * count(), length // least) if length >= 2 * least else 1
    return [slice(length * i // n_spans, length * (i + 1) // n_spans) for i in range(n_spans)]


@contextlib.contextmanager
def batch_scheduling() -> Iterator[None]:
    """Give threads started in this block SCHED_BATCH, so that they preempt no others on waking.

    gloo's I/O thread spins on a lock that the sender holds. If it takes the sender's core to do so,
    a message costs a whole time slice.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, AttributeError):  # a hint, which sandboxes refuse
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


@functools.lru_cache(maxsize=4)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by the process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="grabi")
