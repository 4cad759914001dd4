"""Values that are computed when first needed, by one thread, and that survive a fork."""

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")

#: A fork waits for it, so that no child inherits a value that is half made.
LOCK = threading.RLock()
os.register_at_fork(before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release)


class once(Generic[T]):
    """`functools.cached_property` for objects that threads share. Later reads take no lock."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        if owner is None:  # as when `help` looks at the class
            raise AttributeError(self.compute.__name__)
        with LOCK:
            known, name = vars(owner), self.compute.__name__
            if name not in known:
                known[name] = self.compute(owner)
            return known[name]
