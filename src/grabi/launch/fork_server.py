"""The process that forks local ranks, and each rank's main loop. `LocalRanks` starts it.

Forking is four times faster than starting each rank afresh, but is only safe from a process that
has run nothing yet. So this process imports grabi and does nothing else.
"""

import contextlib
import gc
import importlib
import os
import signal
import sys
import threading
import traceback
import warnings
from multiprocessing.connection import Connection

from grabi.base.errors import GrabiError, OutOfMemory
from grabi.base.frames import roomy
from grabi.base.sigterm import INTERRUPT
from grabi.comm import distributed


@roomy
def main(store: str, timeout: float, preload: str, descriptors: list[int]) -> None:
    """Fork the ranks, and kill them when the parent closes this process's stdin or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    signal.signal(INTERRUPT, signal.SIG_DFL)
    importlib.import_module(preload)
    gc.freeze()  # or each rank's collector would copy every page of the modules
    # The threads that Python warns of are the libraries' idle helpers, which hold no locks.
    warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
    read_end, write_end = os.pipe()
    children = []
    for rank, descriptor in enumerate(descriptors):
        if not (child := os.fork()):
            for other in (write_end, *descriptors[rank + 1 :]):
                os.close(other)
            threading.Thread(target=_exit_on_close, args=[read_end], daemon=True).start()
            _serve(Connection(descriptor), timeout, (store, rank, len(descriptors)))
        os.close(descriptor)
        children.append(child)

    def signal_children(signum: int, _: object = None) -> None:
        for child in children:
            os.kill(child, signum)

    signal.signal(signal.SIGTERM, signal_children)
    signal.signal(INTERRUPT, signal_children)
    os.read(0, 1)
    signal_children(signal.SIGKILL)
    for child in children:
        os.waitpid(child, 0)
    os._exit(0)


def _exit_on_close(descriptor: int) -> None:
    """Exit this rank when the pipe closes, which means that the fork server has died."""
    os.read(descriptor, 1)
    os._exit(1)


def _serve(pipe: Connection, timeout: float, rendezvous: tuple[str, int, int]) -> None:
    """Run each function that arrives on `pipe`, and send back its result or its exception."""
    with contextlib.suppress(EOFError, OSError):
        while True:
            folder, function, arguments = pipe.recv()
            try:
                os.chdir(folder)
                reply = function(distributed.join(timeout, rendezvous), *arguments)
            except GrabiError as error:
                reply = error
            except MemoryError:
                reply = OutOfMemory(f"Rank {rendezvous[1]} is out of memory.")
            except Exception:
                reply = RuntimeError(f"Rank {rendezvous[1]} failed:\n{traceback.format_exc()}")
            sys.stdout.flush()
            pipe.send(reply)
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), sys.argv[3], [int(number) for number in sys.argv[4:]])
