"""Lock an output folder for one job at a time. The lock of a job that died blocks nobody."""

import contextlib
import random
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from grabi.base.errors import GrabiError
from grabi.storage.files import Location, OnDisk, explained, in_use_error, locked_file, try_lock

BEAT_SECONDS = 2.0
#: A lease expires when it has not been renewed for this many intervals of BEAT_SECONDS.
DEAD_BEATS = 5
_CLAIM = ".claim"


def claimed(folder: Location) -> contextlib.AbstractContextManager[None]:
    """Return a context manager that locks `folder`, and so also checks that it is writable."""
    return _locked(folder) if isinstance(folder, OnDisk) else _leased(folder)


@contextlib.contextmanager
def _locked(folder: Location) -> Iterator[None]:
    """Hold a file lock in a local folder, or a lease if its file system has no locks."""
    path = Path(folder.path)
    with contextlib.ExitStack() as stack:
        with explained(folder, "write"):
            for new in reversed([one for one in (path, *path.parents) if not one.exists()]):
                new.mkdir(exist_ok=True)
                stack.callback(Location.of(new).prune)  # a job that fails leaves no trace
            if not try_lock(stack.enter_context(locked_file(path / _CLAIM, folder)), folder):
                stack.enter_context(_leased(folder))
        yield


@contextlib.contextmanager
def _leased(folder: Location) -> Iterator[None]:
    """Hold a lease on `folder`: a file that a background thread keeps rewriting.

    This stands in for a lock on file systems that have none.
    """
    lease, done = folder / f"{_CLAIM}-{uuid.uuid4().hex}", threading.Event()

    def renew() -> None:
        while not done.wait(BEAT_SECONDS):
            with contextlib.suppress(GrabiError):
                lease.write(uuid.uuid4().bytes)

    renewer = threading.Thread(target=renew, name="grabi claim", daemon=True)
    try:
        while True:
            _remove_expired_leases(folder)
            for _ in range(2):  # twice, to check that the store can replace a file
                lease.write(uuid.uuid4().bytes)
            if _read_leases(folder).keys() == {lease.base}:
                break
            lease.remove()  # another job took a lease at the same time: back off
            time.sleep(random.SystemRandom().uniform(0, BEAT_SECONDS))
        renewer.start()
        yield
    finally:
        done.set()
        if renewer.is_alive():
            renewer.join()
        with contextlib.suppress(GrabiError):
            lease.remove()


def _remove_expired_leases(folder: Location) -> None:
    """Wait for other jobs' leases to expire, and remove them. Raise if one is renewed."""
    unchanged, deadline = _read_leases(folder), time.monotonic() + DEAD_BEATS * BEAT_SECONDS
    while unchanged and time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 4)
        current = _read_leases(folder)
        unchanged = {name: content for name, content in unchanged.items() if name in current}
        if any(current[name] != content for name, content in unchanged.items()):
            raise in_use_error(folder)
    for name in unchanged:
        (folder / name).remove()


def _read_leases(folder: Location) -> dict[str, bytes]:
    """Return the content of each lease file in `folder`, by name."""
    found = {}
    for name in folder.children():
        if name.startswith(f"{_CLAIM}-"):
            with contextlib.suppress(GrabiError):  # its job has just removed it
                found[name] = (folder / name).read()
    return found
