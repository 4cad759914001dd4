"""Claim an output for one job at a time. The claim of a job that died blocks nobody.

A claim is a lease, because a file lock that is granted proves nothing: on NFS with `nolock`, and on
most FUSE mounts, each host has locks of its own. A folder on a disk is locked as well. Where locks
work, that refuses a second job at once, and keeps the folder for a job that is suspended.
"""

import contextlib
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

from grabi.storage.files import Location, OnDisk, explained, locked_file
from grabi.storage.lease import Lease

BEAT_SECONDS = 2.0
#: A lease expires when it has not been renewed for this many intervals of BEAT_SECONDS.
DEAD_BEATS = 5
_CLAIM = ".claim"


@contextlib.contextmanager
def claimed(folder: Location) -> Iterator[Lease]:
    """Claim a folder, which also checks that a result can be saved there and read back."""
    with (
        _locked(folder) if isinstance(folder, OnDisk) else contextlib.nullcontext(),
        Lease(folder, folder, f"{_CLAIM}-", BEAT_SECONDS, DEAD_BEATS).held() as lease,
    ):
        yield lease


def claimed_file(file: OnDisk) -> contextlib.AbstractContextManager[Lease]:
    """Claim one file, so that no two jobs write its draft. Its neighbours stay free."""
    real = file.ancestry()[0]
    prefix = (
        f".writer-{zlib.crc32(os.fsencode(real.base)):08x}-"  # a name may be too long to add to
    )
    return Lease(file, real.parent, prefix, BEAT_SECONDS, DEAD_BEATS).held()


@contextlib.contextmanager
def _locked(folder: OnDisk) -> Iterator[None]:
    """Make a local folder, and hold a file lock in it if its file system has locks."""
    path = Path(folder.path)
    with contextlib.ExitStack() as stack:
        with explained(folder, "write"):
            for new in reversed([one for one in (path, *path.parents) if not one.exists()]):
                new.mkdir(exist_ok=True)
                stack.callback(Location.of(new).prune)  # a job that fails leaves no trace
            stack.enter_context(locked_file(path / _CLAIM, folder))
        yield
