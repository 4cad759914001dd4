"""numba compilation, with a disk cache that many ranks can share."""

import contextlib
import fcntl
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numba

P = ParamSpec("P")
R = TypeVar("R")

_thread = threading.local()


def jit(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use. It runs without the GIL, and divides like NumPy."""
    return _compiled(function)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """`jit` for code that allocates nothing, so that threads need not count shared references."""
    return _compiled(function, _nrt=False)


def _compiled(function: Callable[P, R], **options: Any) -> Callable[P, R]:
    ambient = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(ambient or _cache_home()) / _digest_of_callees(function))
    try:
        dispatcher = numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = ambient
    dispatcher.compile = functools.partial(_compile_alone, dispatcher.compile)
    return dispatcher


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """A small helper that is pasted into the compiled functions that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)


def warm_up() -> None:
    """Load numba's own tables, which is slow the first time."""
    numba.core.registry.cpu_target.target_context.refresh()


def _cache_home() -> str:
    return os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")) + "/grabi"  # noqa: PTH111


def _digest_of_callees(function: Callable) -> str:
    """numba notices edits to a function's own file only, so other files choose the folder."""
    callees = [
        value.__wrapped__
        for value in function.__globals__.values()
        if type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__")
    ]
    files = {callee.__code__.co_filename for callee in callees} - {function.__code__.co_filename}
    return _digest(tuple(sorted(files)))


@functools.cache
def _digest(files: tuple[str, ...]) -> str:
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()[:16]


def _compile_alone(compile_: Callable, signature: Any) -> Any:
    """numba's cache has no lock, and two writers can file their code under one name.

    With the lock, one rank per host compiles and the others then load its work.
    """
    if getattr(_thread, "compiling", False):
        return compile_(signature)
    with numba.core.compiler_lock.global_compiler_lock:
        warm_up()  # no other rank need wait for this
        with Path(__file__).open() as lock:
            with contextlib.suppress(OSError):  # some network file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            _thread.compiling = True
            try:
                return compile_(signature)
            finally:
                _thread.compiling = False
