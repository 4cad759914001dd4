"""numba compilation, with a disk cache that many ranks can share."""

import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock

from grabi.native.cache import KernelCache

P = ParamSpec("P")
R = TypeVar("R")


def jit(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use. It runs without the GIL, and divides like NumPy."""
    return _compiled(function)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """`jit` for code that allocates nothing, so that threads need not count shared references."""
    return _compiled(function, _nrt=False)


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """A helper that allocates nothing, and that LLVM pastes into the functions that call it.

    numba's own inlining gives the same code, but takes several times as long to compile.
    """
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, error_model="numpy", _nrt=False, **unwrapped)(function)


def _compiled(function: Callable[P, R], **options: Any) -> Callable[P, R]:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    dispatcher._cache = KernelCache(function)
    dispatcher.compile = dispatcher._cache.guarding(dispatcher.compile)
    return dispatcher


# A fork waits for any compilation, whose lock the child could never get.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)
