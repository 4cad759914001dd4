"""SIGTERM is how schedulers and torchrun ask a job to stop."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

#: How Ctrl-C reaches local ranks. They ignore SIGINT, since their caller may choose to as well.
INTERRUPT = signal.SIGUSR1


@contextlib.contextmanager
def on_signal(handle: Callable[[], None], sign: int = signal.SIGTERM) -> Iterator[None]:
    """Meanwhile, call `handle` instead of dying. Python lets only the main thread arrange that."""
    with contextlib.ExitStack() as stack:
        ours = threading.current_thread() is threading.main_thread()
        # A handler that C code installed could not be put back.
        if ours and signal.getsignal(sign) not in (None, signal.SIG_IGN):
            stack.callback(signal.signal, sign, signal.signal(sign, lambda *_: handle()))
        yield
