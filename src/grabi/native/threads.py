"""A rank's threads: how many it may use, and the pool that compiled kernels run on."""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any, TypeVar

from grabi.native.limits import available_cores

T = TypeVar("T")
R = TypeVar("R")

_limit: ContextVar[int | None] = ContextVar("threads", default=None)
_libraries: dict[tuple[str, int | None], "_LibraryLimits"] = {}
_libraries_lock = threading.Lock()
os.register_at_fork(  # a child could never get a lock that another thread held
    before=_libraries_lock.acquire,
    after_in_parent=_libraries_lock.release,
    after_in_child=_libraries_lock.release,
)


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


@dataclass
class _LibraryLimits:
    """A library's own number of threads, and the limits that are in force on it."""

    original: int
    counts: list[int] = field(default_factory=list)


@contextlib.contextmanager
def library_limit(
    library: str,
    get: Callable[[], int],
    set_: Callable[[int], object],
    threads: int,
    per_thread: bool = False,
) -> Iterator[None]:
    """Limit a library's threads in a block. Blocks in different threads may overlap in any order.

    A setting of the whole process takes the lowest limit in force, and gets its first value back
    when the last block ends. A `per_thread` setting, such as OpenMP's, gets it back in each thread.
    """
    caller = threading.get_ident() if per_thread else None
    with _libraries_lock:
        # A new thread starts from the last value set, which may be another block's limit.
        earlier = (one.original for (name, _), one in _libraries.items() if name == library)
        original = next(earlier, get())
        limits = _libraries.setdefault((library, caller), _LibraryLimits(original))
        limits.counts.append(threads)
        set_(min(limits.counts))
    try:
        yield
    finally:
        with _libraries_lock:
            limits.counts.remove(threads)
            if not limits.counts:
                del _libraries[library, caller]
            set_(min(limits.counts, default=limits.original))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread in a block, as its idle threads would spin on the pool's cores."""
    with contextlib.ExitStack() as stack:
        for blas in _blas_libraries():
            per_thread = getattr(blas, "threading_layer", None) == "openmp"
            setting = blas.filepath, blas.get_num_threads, blas.set_num_threads
            stack.enter_context(library_limit(*setting, 1, per_thread))
        yield


@functools.cache
def _blas_libraries() -> list[Any]:
    import numpy  # noqa: F401  (its BLAS must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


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
