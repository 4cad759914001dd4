"""Spares deeply nested calls, such as imports and compilation, many system calls."""

from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable)

_SLOTS = 1 << 15  # CPython then maps twice this, which leaves 256 KiB for the frames below


def roomy(function: F) -> F:
    """Give `function` so large a frame that all calls below it fit in the same block of memory.

    CPython keeps frames in blocks of 16 KiB. It maps a block when a call needs one, and unmaps it
    on return, so a loop that happens to run at a block's end does both for every call. Importing
    torch and numba lost up to half a second to that.
    """
    function.__code__ = function.__code__.replace(co_stacksize=_SLOTS)
    return function
