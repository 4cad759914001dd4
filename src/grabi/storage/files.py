"""Paths on a disk, or on any file system that pyarrow knows: s3://, gs://, hdfs://."""

import contextlib
import fcntl
import json
import os
import re
import shutil
import stat
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, BinaryIO, Self
from urllib.parse import quote

import pyarrow as pa
from pyarrow import fs

from grabi.base.errors import GrabiError
from grabi.base.text import URI, public

#: There an object appears whole, when its stream is closed.
_OBJECT_STORES = ("s3", "gcs", "abfs")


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
        if not (uri := URI.fullmatch(name)):
            return OnDisk(os.path.normpath(Path(name).expanduser().absolute()), name)
        key = quote(re.sub(r"%(?![0-9a-fA-F]{2})", "%25", uri["key"]), safe="/%")
        with explained(public(name)):
            system, path = fs.FileSystem.from_uri(
                name[: uri.start("key")] + key + name[uri.end("key") :]
            )
        if isinstance(system, fs.LocalFileSystem):
            return OnDisk(path, name)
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

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def size(self) -> int | None:
        """None if this is no file."""

    def is_file(self) -> bool:
        return self.size() is not None

    @abstractmethod
    def children(self) -> list[str]:
        """The names in this folder, in order. There are none if it does not exist."""

    @abstractmethod
    def listing(self) -> list[str]:
        """The relative path of every file below this folder, in order."""

    @abstractmethod
    def open(self) -> pa.NativeFile: ...

    @abstractmethod
    def create(self) -> contextlib.AbstractContextManager[BinaryIO]:
        """A stream to this file, which replaces an earlier one only once it is complete."""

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


class OnDisk(Location):
    """Python's own calls, because pyarrow's take only names in UTF-8, and cannot sync."""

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
        def refuse(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise error

        with explained(self):
            walked = os.walk(self.path, onerror=refuse, followlinks=True)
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
            with held(draft, self) as stream:
                stream.truncate(0)
                with contextlib.suppress(OSError):  # a private file stays private
                    draft.chmod(final.stat().st_mode | stat.S_IWUSR)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
                draft.replace(final)
            _sync_names(final.parent)

    def move(self, target: Location) -> None:
        with explained(target, "write"):
            Path(self.path).replace(target.path)

    def remove(self) -> None:
        with explained(self, "remove"):
            Path(self.path).unlink(missing_ok=True)

    def prune(self) -> None:
        with contextlib.suppress(OSError):
            Path(self.path).rmdir()


@dataclass(frozen=True)
class Remote(Location):
    system: fs.FileSystem

    def _info(self) -> fs.FileInfo:
        with explained(self):
            return self.system.get_file_info(self.path)

    def _below(self, recursive: bool) -> list[fs.FileInfo]:
        with explained(self):
            return self.system.get_file_info(fs.FileSelector(self.path, True, recursive))

    def exists(self) -> bool:
        return self._info().type != fs.FileType.NotFound

    def is_folder(self) -> bool:
        return self._info().type == fs.FileType.Directory

    def size(self) -> int | None:
        return self._info().size

    def children(self) -> list[str]:
        return sorted(info.base_name for info in self._below(False)) if self.is_folder() else []

    def listing(self) -> list[str]:
        return sorted(f.path[len(self.path) :].lstrip("/") for f in self._below(True) if f.is_file)

    def open(self) -> pa.NativeFile:
        return self.system.open_input_file(self.path)

    @contextlib.contextmanager
    def create(self) -> Iterator[BinaryIO]:
        """pyarrow commits a stream even after an error, so only finished content is sent."""
        with explained(self, "write"), tempfile.SpooledTemporaryFile(1 << 26) as spool:
            yield spool  # type: ignore[misc]
            spool.seek(0)
            with ThreadPoolExecutor(1) as apart:  # where Ctrl-C cannot cut the content short
                apart.submit(self._send, spool).result()

    def _send(self, content: IO[bytes]) -> None:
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
def held(path: Path, target: Location) -> Iterator[BinaryIO]:
    """A scratch file that one process has at a time. The system frees it if that process dies."""

    def still_there(stream: BinaryIO) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(stream.fileno()), path.stat())
        return False

    while True:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as stream:
            lock(stream, target)
            if not still_there(stream):  # its last holder has just taken it away
                continue
            try:
                yield stream
            finally:
                with contextlib.suppress(OSError):  # one that stays behind blocks nobody
                    if still_there(stream):
                        path.unlink()
            return


def lock(stream: BinaryIO, target: Location) -> bool:
    """False on a file system without locks, which is no reason to lose a result."""
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise in_use(target) from None
    except OSError:
        return False
    return True


def in_use(target: Location) -> GrabiError:
    return GrabiError(f"Another job is writing to {target}. Wait for it, or choose another out.")


def _sync_names(folder: Path) -> None:
    """So that a power cut cannot keep a manifest and lose its parts. Not every system can."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        descriptor = os.open(folder, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        os.fsync(descriptor)


@contextlib.contextmanager
def explained(location: object, action: str = "read") -> Iterator[None]:
    """Turn a failure of the disk, the network or a decoder into an error that names the file."""
    try:
        yield
    except (BrokenPipeError, MemoryError):  # neither is the file's fault
        raise
    except (OSError, EOFError, pa.ArrowException) as error:
        code = getattr(error, "errno", None)
        reason = os.strerror(code) if code else str(error).strip().partition("\n")[0]
        reason = re.sub(r"\S+://\S+", lambda uri: public(uri[0]), reason)
        raise GrabiError(f"Cannot {action} {location}: {reason}") from None
