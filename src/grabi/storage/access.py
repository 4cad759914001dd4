"""Who may use a file on a disk, so that a replacement is never more open than what it replaces."""

import contextlib
import os
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Access(NamedTuple):
    mode: int
    user: int
    group: int

    @classmethod
    def of(cls, file: Path, below: Path | None = None) -> "Access | None":
        """Return a file's access, less what the folders between it and `below` withhold."""
        try:
            status = file.stat()
        except OSError:
            return None
        mode = status.st_mode & 0o777
        for folder in file.relative_to(below).parents[:-1] if below else ():
            folder_mode = (below / folder).stat().st_mode  # type: ignore[operator]
            mode &= ~(0 if folder_mode & stat.S_IXGRP else stat.S_IRWXG)
            mode &= ~(0 if folder_mode & stat.S_IXOTH else stat.S_IRWXO)
        return cls(mode, status.st_uid, status.st_gid)

    @classmethod
    def strictest(cls, accesses: Iterable["Access"]) -> "Access":
        """Return what all of them allow."""
        (mode, user, group), *others = accesses
        for other in others:
            mode &= other.mode if other.group == group else other.mode & ~stat.S_IRWXG
        return cls(mode, user, group)

    def give_to(self, file: Path) -> None:
        """Set a file's owners and mode, as far as its file system and this user may."""
        mode = self.mode
        with contextlib.suppress(OSError):
            os.chown(file, -1, self.group)
        if file.stat().st_gid != self.group:  # another group gets only what everyone had
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
        with contextlib.suppress(OSError):
            file.chmod(mode)
        with contextlib.suppress(OSError):
            os.chown(file, self.user, -1)
