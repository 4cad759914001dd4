"""Values that are computed when first needed, by one thread, and that survive a fork."""

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")

#: A lock for each value that is being computed. A forked child lacks the threads that hold them,
#: so it starts without any, and computes those values itself.
_locks: dict[tuple[int, str], threading.Lock] = {}
os.register_at_fork(after_in_child=_locks.clear)


class once(Generic[T]):
    """`functools.cached_property` for objects that threads share.

    Only threads that want the same value of the same object wait for each other.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        name = self.compute.__name__
        if owner is None:  # as when `help` looks at the class
            raise AttributeError(name)
        known, key = vars(owner), (id(owner), name)
        with _locks.setdefault(key, threading.Lock()):
            try:
                if name not in known:
                    known[name] = self.compute(owner)
                return known[name]
            finally:
                _locks.pop(key, None)
