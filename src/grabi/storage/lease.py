"""A lease: a file that a job keeps rewriting, to show other jobs that it is alive.

It needs no locks, so it also works between hosts whose locks do not reach each other.
"""

import contextlib
import hashlib
import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from grabi.base.errors import GrabiError, require
from grabi.base.notices import logger
from grabi.storage.files import Location, in_use_error

_ATTEMPTS = 10
#: The end of a lease's name, or of its draft's. It says which process holds the lease.
_HOLDER = re.compile(r"-(?P<host>[0-9a-f]{16})-(?P<pid>\d{1,9})-(?P<id>[0-9a-f]{16})(\.draft)?$")
_held_here: set[str] = set()


class Lease:
    """A lease on `target`, kept in `folder` among the files whose names start with `prefix`.

    It is renewed every `beat_seconds`, and expires after `dead_beats` of them without a renewal.
    """

    def __init__(
        self, target: Location, folder: Location, prefix: str, beat_seconds: float, dead_beats: int
    ) -> None:
        self._target, self._folder, self._prefix = target, folder, prefix
        self._beat_seconds, self._expiry_seconds = beat_seconds, dead_beats * beat_seconds
        self._id, self._lapsed = uuid.uuid4().hex[-16:], False
        file = folder / f"{prefix}{_this_host()}-{os.getpid()}-{self._id}"
        self._file = replace(file, name=target.name)  # errors name what the user knows

    @contextlib.contextmanager
    def held(self) -> Iterator["Lease"]:
        """Take the lease, or raise if another job has one, and renew it during the block."""
        done = threading.Event()
        renewer = threading.Thread(target=self._renew, args=[done], name="grabi lease", daemon=True)
        try:
            _held_here.add(self._id)
            self._take()
            renewer.start()
            yield self
        finally:
            done.set()
            if renewer.is_alive():
                renewer.join()
            _held_here.discard(self._id)
            with contextlib.suppress(GrabiError):
                self._file.remove()

    def regain(self) -> bool:
        """Take the lease again if it was removed, as a suspended job's is. Return whether it was.

        Raise if another job holds one.
        """
        if self._file.exists() and not self._lapsed:
            return False
        self._remove_expired()
        self._beat()
        self._lapsed = False
        return True

    def _take(self) -> None:
        """Write the lease. This also checks that files here can be replaced, read and listed."""
        for _ in range(_ATTEMPTS):
            self._remove_expired()
            self._beat()
            self._beat()
            self._file.read()
            names = self._folder.children()
            require(
                self._file.base in names,
                f"Cannot write {self._target}: a new file there is missing from the folder's list.",
            )
            if not self._rivals(names):
                return
            self._file.remove()  # another job took a lease at the same time: back off
            time.sleep(random.SystemRandom().uniform(0, self._beat_seconds))
        raise in_use_error(self._target)

    def _beat(self) -> None:
        # pyarrow reads S3's refusal into a buffer of the file's size, and loses one that is longer.
        self._file.write(uuid.uuid4().bytes * 128)

    def _renew(self, done: threading.Event) -> None:
        while not done.wait(self._beat_seconds):
            with contextlib.suppress(GrabiError):
                if not self._file.exists():
                    self._lapsed = True
                self._beat()

    def _remove_expired(self) -> None:
        """Wait for other jobs' leases to expire, and remove them. Raise if one is renewed."""
        rivals = self._rivals(self._folder.children())
        for name in (dead := {*filter(_holder_has_ended, rivals)}):
            (self._folder / name).remove()
        unchanged = self._contents(rivals - dead)
        if unchanged:
            logger.info(
                "Another job has claimed %s. Waiting up to %g seconds to see if it is alive.",
                self._target,
                self._expiry_seconds,
            )
        deadline = time.monotonic() + self._expiry_seconds
        while unchanged and time.monotonic() < deadline:
            time.sleep(self._beat_seconds / 4)
            current = self._contents(unchanged.keys() & self._folder.children())
            if not current.items() <= unchanged.items():
                raise in_use_error(self._target)
            unchanged = current
        for name in unchanged:
            (self._folder / name).remove()

    def _rivals(self, names: list[str]) -> set[str]:
        """Select the other jobs' leases, and the drafts of those."""
        prefixes = self._prefix, f".{self._prefix}"
        return {name for name in names if name.startswith(prefixes) and self._id not in name}

    def _contents(self, names: set[str]) -> dict[str, bytes]:
        """Read the leases that are still there. A draft is too short-lived to read."""
        found = {name: b"" for name in names if name.endswith(".draft")}
        for name in names - found.keys():
            try:
                found[name] = (self._folder / name).read()
            except GrabiError:  # its job may just have replaced or removed it
                if name in self._folder.children():
                    found[name] = (self._folder / name).read()
        return found


def _this_host() -> str:
    """Return a digest that is equal only for processes that see the same process ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        container = str(Path("/proc/self/ns/pid").readlink())
    except OSError:  # macOS has no /proc
        import psutil

        boot, container = str(psutil.boot_time()), ""
    return hashlib.sha256(repr((socket.gethostname(), boot, container)).encode()).hexdigest()[:16]


def _holder_has_ended(name: str) -> bool:
    """Return whether the job behind a lease is known to be over. Only its own host can know."""
    holder = _HOLDER.search(name)
    if not holder or holder["host"] != _this_host():
        return False
    if (pid := int(holder["pid"])) == os.getpid():
        return holder["id"] not in _held_here
    import psutil

    with contextlib.suppress(psutil.Error):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return not psutil.pid_exists(pid)  # another user's process may be hidden, but still exists
