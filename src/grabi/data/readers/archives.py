"""Open the members of zip and tar archives, without scanning an archive again for each."""

import contextlib
import mmap
import shutil
import tarfile
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from grabi.storage.files import Location

_FEW_MEMBERS = 8
_MAX_OPEN = 16
_open_handles: weakref.WeakKeyDictionary[object, Any] = weakref.WeakKeyDictionary()


class Zip:
    def __init__(self, location: Location) -> None:
        self._location = location
        self.names = [name for name in self._file().namelist() if not name.endswith("/")]

    def open(self, member: str) -> Any:
        return self._file().open(member)

    def _file(self) -> zipfile.ZipFile:
        return _keep_open(self, lambda: zipfile.ZipFile(self._location.open()))


class Tar:
    """`stream` opens the archive decompressed.

    Compressed data can only be read from its start, so an archive with many members is
    decompressed to a temporary file.
    """

    def __init__(self, location: Location, compression: str | None, stream: Callable) -> None:
        self._location, self._stream = location, stream
        with (
            stream() as content,
            tarfile.open(fileobj=content, mode="r|" if compression else "r:") as tar,
        ):
            self._entries = {entry.name: entry for entry in tar if entry.isfile()}
        self.names = list(self._entries)
        is_costly = len(self.names) > _FEW_MEMBERS or compression == "zstd"  # unknown to tarfile
        self._needs_copy = bool(compression) and is_costly

    @contextlib.contextmanager
    def open(self, member: str) -> Iterator[Any]:
        copy = _keep_open(self, self._decompress) if self._needs_copy else None
        stream = pa.BufferReader(copy) if copy else self._location.open()
        with stream, tarfile.open(fileobj=stream) as tar:
            yield tar.extractfile(self._entries[member])

    def _decompress(self) -> mmap.mmap:
        with self._stream() as content, tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(content, copy, 1 << 20)
            copy.flush()
            return mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)


def _keep_open(archive: object, open_handle: Callable[[], Any]) -> Any:
    """Return an archive's handle. Only a few stay open, as a folder may hold thousands."""
    if (handle := _open_handles.get(archive)) is None:
        if len(_open_handles) >= _MAX_OPEN:
            _open_handles.clear()
        handle = _open_handles[archive] = open_handle()
    return handle
