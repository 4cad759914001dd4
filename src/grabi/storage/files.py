"""Paths on a disk, or on any file system that pyarrow knows: s3://, gs://, hdfs://."""

import contextlib
import fcntl
import json
import os
import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, BinaryIO, Self
from urllib.parse import quote

import pyarrow as pa
from pyarrow import fs

from grabi.base.errors import GrabiError, require
from grabi.base.text import URI, public
from grabi.storage.access import Access

#: On these file systems an object appears atomically, when its stream is closed.
_OBJECT_STORES = ("s3", "gcs", "abfs")
_RENAMING = "A file is saved by renaming its draft, so the file system must allow that."


@dataclass(frozen=True)
class Location(ABC):
    """A file or folder. `name` is how the user wrote it."""

    path: str
    name: str

    @staticmethod
    def of(name: str | os.PathLike) -> "Location":
        if not isinstance(name, str | os.PathLike) or "\0" in str(name):
            raise GrabiError(f"Expected a path, not {name!r:.40}.")
        name = os.fspath(name)
        require(name, "A path is empty.")
        if not (uri := URI.fullmatch(name)):
            return OnDisk(os.path.normpath(Path(name).expanduser().absolute()), name)
        key = quote(re.sub(r"%(?![0-9a-fA-F]{2})", "%25", uri["key"]), safe="/%")
        quoted = name[: uri.start("key")] + key + name[uri.end("key") :]
        try:
            system, path = fs.FileSystem.from_uri(quoted)
        except (OSError, pa.ArrowException) as error:
            reason = str(error).replace(quoted, public(name)).strip().partition("\n")[0]
            raise GrabiError(f"Cannot read {public(name)}: {reason}") from None
        if isinstance(system, fs.LocalFileSystem):
            return OnDisk(path, public(name))
        return Remote(path.rstrip("/"), public(name), system)

    def __truediv__(self, child: str) -> Self:
        return replace(self, path=f"{self.path}/{child}", name=f"{self.name.rstrip('/')}/{child}")

    def __str__(self) -> str:
        return self.name.encode(errors="backslashreplace").decode()

    @property
    def base(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def parent(self) -> Self:
        path, name = (os.path.dirname(one.rstrip("/")) for one in (self.path, self.name))  # noqa: PTH120
        return replace(self, path=path, name=name or ".")

    @property
    @abstractmethod
    def identity(self) -> object:
        """A value that is equal for all paths that lead to one file or folder."""

    def ancestry(self) -> list[Self]:
        """Return this location and the folders above it, without any links."""
        above = self.parent
        return [self] if above.path in (self.path, "") else [self, *above.ancestry()]

    def access_of(self, names: list[str]) -> dict[str, Access]:
        """Return what files below this folder allow, for `replacing`. Only disks know that."""
        return {}

    def replacing(self, access: dict[str, Access]) -> Self:
        """Return this folder, such that new files in it are no more open than `access` allows."""
        return self

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def size(self) -> int | None:
        """Return the file's size in bytes, or None if this is not a file."""

    def is_same(self, other: "Location") -> bool:
        """Whether both name one file or folder, perhaps through a link."""
        return os.path.realpath(self.path) == os.path.realpath(other.path)

    def is_file(self) -> bool:
        return self.size() is not None

    @abstractmethod
    def children(self) -> list[str]:
        """Return the sorted names in this folder, or none if it does not exist."""

    @abstractmethod
    def listing(self) -> list[str]:
        """Return the sorted relative paths of all files below this folder."""

    @abstractmethod
    def open(self) -> pa.NativeFile: ...

    @abstractmethod
    def create(self) -> contextlib.AbstractContextManager[BinaryIO]:
        """Open this file for writing. An existing file is replaced only if the block succeeds."""

    @abstractmethod
    def remove(self) -> None:
        """Remove this file, if there is one."""

    @abstractmethod
    def prune(self) -> None:
        """Remove this folder, if it is empty."""

    def move(self, target: "Location") -> None:
        with explained(self), self.open() as source, target.create() as stream:
            shutil.copyfileobj(source, stream, 1 << 24)
        self.remove()

    def write(self, content: bytes | memoryview) -> None:
        with self.create() as stream:
            stream.write(content)

    def write_json(self, value: Any) -> None:
        text = json.dumps(value, indent=2, ensure_ascii=False)
        self.write(text.encode(errors="backslashreplace") + b"\n")

    def read(self) -> bytes:
        with explained(self), self.open() as stream:
            return stream.read()

    def read_json(self) -> Any:
        try:
            return json.loads(self.read())
        except (ValueError, RecursionError) as error:
            raise GrabiError(f"{self} is damaged: {error}") from None


@dataclass(frozen=True)
class OnDisk(Location):
    """A local path. It uses Python's calls, as pyarrow's need UTF-8 names and cannot fsync."""

    #: The access that a new file gets, by its own path or else that of the nearest folder.
    limits: dict[str, Access] = field(default_factory=dict, compare=False)

    @property
    def identity(self) -> object:
        try:
            status = Path(self.path).stat()
        except OSError:
            return os.path.realpath(self.path)
        return status.st_dev, status.st_ino

    def ancestry(self) -> list[Self]:
        real = Path(os.path.realpath(self.path))
        return [replace(self, path=str(path)) for path in (real, *real.parents)]

    def access_of(self, names: list[str]) -> dict[str, Access]:
        """Return the strictest access in each entry of this folder, and in all of them as `.`."""
        found: dict[str, list[Access]] = {}
        with explained(self):
            for name in names:
                if access := Access.of(Path(self.path, name), Path(self.path)):
                    for entry in (name.partition("/")[0], "."):
                        found.setdefault(entry, []).append(access)
        return {entry: Access.strictest(some) for entry, some in found.items()}

    def replacing(self, access: dict[str, Access]) -> Self:
        limits = {str(Path(self.path, entry)): Access(*one) for entry, one in access.items()}
        return replace(self, limits=limits)

    def _access(self) -> Access | None:
        """Return the access of the file that is here, or else the limit for a new one."""
        path = Path(self.path)
        limits = (self.limits.get(str(one)) for one in (path, *path.parents))
        return Access.of(path) or next(filter(None, limits), None)

    def exists(self) -> bool:
        return os.path.exists(self.path)  # noqa: PTH110  (pathlib raises on a name too long)

    def is_folder(self) -> bool:
        return os.path.isdir(self.path)  # noqa: PTH112

    def size(self) -> int | None:
        with contextlib.suppress(OSError):
            return Path(self.path).stat().st_size if Path(self.path).is_file() else None
        return None

    def children(self) -> list[str]:
        with explained(self), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return sorted(os.listdir(self.path))  # noqa: PTH208
        return []

    def listing(self) -> list[str]:
        def raise_unless_missing(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise error

        with explained(self):
            walked = os.walk(self.path, onerror=raise_unless_missing, followlinks=True)
            paths = [f"{folder}/{name}" for folder, _, names in walked for name in names]
        return sorted(path[len(self.path) :].lstrip("/") for path in paths)

    def open(self) -> pa.NativeFile:
        return pa.OSFile(os.fsencode(self.path))

    @contextlib.contextmanager
    def create(self) -> Iterator[BinaryIO]:
        final = Path(os.path.realpath(self.path))  # a link stays a link
        draft = final.with_name(f".{final.name}.draft")
        with explained(self, "write"):
            final.parent.mkdir(parents=True, exist_ok=True)
            access = self._access()
            with locked_file(draft, self, 0o600 if access else 0o666) as stream:
                stream.truncate(0)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
                if access:
                    access.give_to(draft)
                with explained(self, "write", _RENAMING):
                    draft.replace(final)
            _fsync_folder(final.parent)

    def move(self, target: Location) -> None:
        with explained(target, "write"):
            if isinstance(target, OnDisk) and (access := target._access()):
                access.give_to(Path(self.path))
            Path(self.path).replace(target.path)

    def remove(self) -> None:
        with explained(self, "remove"):
            Path(self.path).unlink(missing_ok=True)

    def prune(self) -> None:
        with contextlib.suppress(OSError):
            Path(self.path).rmdir()


@dataclass(frozen=True)
class Remote(Location):
    """A path on one of pyarrow's file systems."""

    system: fs.FileSystem

    @property
    def identity(self) -> object:
        return self.system.type_name, self.path

    def _info(self) -> fs.FileInfo:
        with explained(self):
            return self.system.get_file_info(self.path)

    def _list(self, recursive: bool) -> list[fs.FileInfo]:
        with explained(self):
            return self.system.get_file_info(fs.FileSelector(self.path, True, recursive))

    def exists(self) -> bool:
        return self._info().type != fs.FileType.NotFound

    def is_folder(self) -> bool:
        return self._info().type == fs.FileType.Directory

    def size(self) -> int | None:
        return self._info().size

    def children(self) -> list[str]:
        return sorted(info.base_name for info in self._list(False)) if self.is_folder() else []

    def listing(self) -> list[str]:
        return sorted(f.path[len(self.path) :].lstrip("/") for f in self._list(True) if f.is_file)

    def open(self) -> pa.NativeFile:
        return self.system.open_input_file(self.path)

    @contextlib.contextmanager
    def create(self) -> Iterator[BinaryIO]:
        """Buffer the content and upload it at the end, as pyarrow commits even after an error."""
        with explained(self, "write"), tempfile.SpooledTemporaryFile(1 << 26) as spool:
            yield spool  # type: ignore[misc]
            spool.seek(0)
            with ThreadPoolExecutor(1) as executor:  # Ctrl-C cannot interrupt another thread
                executor.submit(self._upload, spool).result()

    def _upload(self, content: IO[bytes]) -> None:
        def upload(path: str) -> None:
            with self.system.open_output_stream(path, compression=None) as stream:
                shutil.copyfileobj(content, stream, 1 << 24)

        if self.system.type_name in _OBJECT_STORES:
            upload(self.path)
            return
        draft = self.parent / f".{self.base}.draft"
        self.system.create_dir(self.parent.path)
        try:
            upload(draft.path)
            self.system.move(draft.path, self.path)
        except Exception:
            with contextlib.suppress(GrabiError):
                draft.remove()
            raise

    def remove(self) -> None:
        with explained(self, "remove"), contextlib.suppress(FileNotFoundError):
            self.system.delete_file(self.path)

    def prune(self) -> None:
        with contextlib.suppress(GrabiError, OSError):
            if self.is_folder() and not self.listing():
                self.system.delete_dir(self.path)


@contextlib.contextmanager
def locked_file(path: Path, target: Location, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Open and lock a temporary file, and remove it afterwards unless it has been renamed.

    The system releases the lock if the process dies. `target` is the path that an error names.
    """

    def still_there(stream: BinaryIO) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(stream.fileno()), path.stat())
        return False

    while True:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, mode), "wb") as stream:
            _try_lock(stream, target)
            if not still_there(stream):  # its previous holder has just moved or removed it
                continue
            try:
                yield stream
            finally:
                with contextlib.suppress(OSError):  # a leftover file blocks nobody
                    if still_there(stream):
                        path.unlink()
            return


def _try_lock(stream: BinaryIO, target: Location) -> None:
    """Lock `stream` if the file system has locks. Raise if another job has locked it."""
    with contextlib.suppress(OSError):
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise in_use_error(target) from None


def in_use_error(target: Location) -> GrabiError:
    return GrabiError(f"Another job is writing to {target}. Wait for it, or choose another out.")


def _fsync_folder(folder: Path) -> None:
    """Flush a folder's entries to disk, where the system can.

    Otherwise a power failure could keep a manifest and lose its parts.
    """
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        descriptor = os.open(folder, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        os.fsync(descriptor)


@contextlib.contextmanager
def explained(location: object, action: str = "read", advice: str = "") -> Iterator[None]:
    """Turn a failure of the disk, the network or a decoder into an error that names the file."""
    try:
        yield
    except (BrokenPipeError, MemoryError):  # neither is the file's fault
        raise
    except (OSError, EOFError, pa.ArrowException) as error:
        code = getattr(error, "errno", None)
        reason = os.strerror(code) if code else str(error).strip().partition("\n")[0]
        if advice:
            reason += f". {advice}"
        raise GrabiError(f"Cannot {action} {location}: {reason}") from None
