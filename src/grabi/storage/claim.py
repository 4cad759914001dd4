"""One job owns a folder at a time, and a dead job's claim blocks nobody."""

import contextlib
import random
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from grabi.base.errors import GrabiError
from grabi.storage.files import Location, OnDisk, explained, held, in_use, lock

BEAT_SECONDS = 2.0
#: A claim that misses so many beats is a dead job's.
DEAD_BEATS = 5
_CLAIM = ".claim"


def claimed(folder: Location) -> contextlib.AbstractContextManager[None]:
    """Entering also proves that the folder can be written."""
    return _locked(folder) if isinstance(folder, OnDisk) else _leased(folder)


@contextlib.contextmanager
def _locked(folder: Location) -> Iterator[None]:
    path = Path(folder.path)
    with contextlib.ExitStack() as stack:
        with explained(folder, "write"):
            for new in reversed([one for one in (path, *path.parents) if not one.exists()]):
                new.mkdir(exist_ok=True)
                stack.callback(Location.of(new).prune)  # a job that fails leaves no trace
            if not lock(stack.enter_context(held(path / _CLAIM, folder)), folder):
                stack.enter_context(_leased(folder))
        yield


@contextlib.contextmanager
def _leased(folder: Location) -> Iterator[None]:
    """Where there are no locks, a job keeps rewriting a file, and one that stands still is dead."""
    mine, done = folder / f"{_CLAIM}-{uuid.uuid4().hex}", threading.Event()

    def beat() -> None:
        while not done.wait(BEAT_SECONDS):
            with contextlib.suppress(GrabiError):
                mine.write(uuid.uuid4().bytes)

    heart = threading.Thread(target=beat, name="grabi claim", daemon=True)
    try:
        while True:
            _bury_the_dead(folder)
            for _ in range(2):  # a store that cannot replace a file could not publish either
                mine.write(uuid.uuid4().bytes)
            if _claims(folder).keys() == {mine.base}:
                break
            mine.remove()  # two jobs came at once
            time.sleep(random.SystemRandom().uniform(0, BEAT_SECONDS))
        heart.start()
        yield
    finally:
        done.set()
        if heart.is_alive():
            heart.join()
        with contextlib.suppress(GrabiError):
            mine.remove()


def _bury_the_dead(folder: Location) -> None:
    first, deadline = _claims(folder), time.monotonic() + DEAD_BEATS * BEAT_SECONDS
    while first and time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 4)
        now = _claims(folder)
        first = {name: beat for name, beat in first.items() if name in now}
        if any(now[name] != beat for name, beat in first.items()):
            raise in_use(folder)
    for name in first:
        (folder / name).remove()


def _claims(folder: Location) -> dict[str, bytes]:
    found = {}
    for name in folder.children():
        if name.startswith(f"{_CLAIM}-"):
            with contextlib.suppress(GrabiError):  # its owner has just left
                found[name] = (folder / name).read()
    return found
