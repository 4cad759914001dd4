"""SIGTERM is how schedulers and torchrun ask a job to stop."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def on_sigterm(handle: Callable[[], None]) -> Iterator[None]:
    """Meanwhile, call `handle` instead of dying. Python lets only the main thread arrange that."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, lambda *_: handle())
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield
