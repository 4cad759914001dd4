"""Paths on any file system that pyarrow knows: local ones, s3://, gs://, hdfs://."""

import contextlib
import fnmatch
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa
from pyarrow import fs

from grabi.base.errors import GrabiError
from grabi.base.text import public

_WILDCARD = re.compile(r"[*?\[]")
_PROSE = re.compile(r"readme|licen[cs]e|terms\b", re.IGNORECASE)
_HIDDEN = (".", "_")  # Spark's _SUCCESS and .crc files


@dataclass(frozen=True)
class Location:
    """A file or folder. `name` is how the user wrote it."""

    system: fs.FileSystem
    path: str
    name: str

    @classmethod
    def of(cls, name: str | os.PathLike) -> "Location":
        if not isinstance(name, str | os.PathLike):
            raise GrabiError(f"Expected a path, not {name!r:.40}.")
        name = os.fspath(name)
        if "://" not in name:
            return cls(
                fs.LocalFileSystem(), os.path.normpath(Path(name).expanduser().absolute()), name
            )
        with explained(public(name)):
            system, path = fs.FileSystem.from_uri(name)
        return cls(system, path.rstrip("/"), public(name))

    def __truediv__(self, child: str) -> "Location":
        return Location(self.system, f"{self.path}/{child}", f"{self.name.rstrip('/')}/{child}")

    def __str__(self) -> str:
        return self.name

    @property
    def base(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def parent(self) -> "Location":
        path, name = (os.path.dirname(one.rstrip("/")) for one in (self.path, self.name))  # noqa: PTH120
        return Location(self.system, path, name or ".")

    def _info(self) -> fs.FileInfo:
        with explained(self):
            return self.system.get_file_info(self.path)

    def exists(self) -> bool:
        return self._info().type != fs.FileType.NotFound

    def is_file(self) -> bool:
        return self._info().is_file

    def is_folder(self) -> bool:
        return self._info().type == fs.FileType.Directory

    def listing(self) -> dict[str, int]:
        """The size of every file below this folder, by relative path."""
        with explained(self):
            found = self.system.get_file_info(fs.FileSelector(self.path, True, recursive=True))
        return dict(
            sorted((f.path[len(self.path) :].lstrip("/"), f.size) for f in found if f.is_file)
        )

    def children(self) -> list[str]:
        with explained(self):
            found = self.system.get_file_info(fs.FileSelector(self.path, True))
        return sorted(info.base_name for info in found)

    def open(self) -> pa.NativeFile:
        return self.system.open_input_file(self.path)

    @contextlib.contextmanager
    def create(self) -> Iterator[pa.NativeFile]:
        """A stream to this file, which appears only once it is complete."""
        with explained(self, "write"):
            if not isinstance(self.system, fs.LocalFileSystem):  # object stores are atomic
                with self.system.open_output_stream(self.path, compression=None) as stream:
                    yield stream
                return
            final = Path(os.path.realpath(self.path))  # a link stays a link
            final.parent.mkdir(parents=True, exist_ok=True)
            draft = final.with_name(f".{final.name}.draft")
            try:
                with pa.OSFile(str(draft), "wb") as stream:
                    yield stream
                    os.fsync(stream.fileno())
                draft.replace(final)
            finally:
                draft.unlink(missing_ok=True)

    def write(self, content: bytes | memoryview) -> None:
        with self.create() as stream:
            stream.write(content)

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, indent=2, ensure_ascii=False).encode() + b"\n")

    def read(self) -> bytes:
        with explained(self), self.open() as stream:
            return stream.read()

    def read_json(self) -> Any:
        try:
            return json.loads(self.read())
        except ValueError as error:
            raise GrabiError(f"{self} is damaged: {error}") from None

    def move(self, target: "Location") -> None:
        with explained(target, "write"):
            if isinstance(self.system, fs.LocalFileSystem):
                self.system.create_dir(target.parent.path)
            self.system.move(self.path, target.path)

    def remove(self) -> None:
        with explained(self, "remove"):
            if self.is_folder():
                self.system.delete_dir(self.path)
            elif self.exists():
                self.system.delete_file(self.path)


def expand(pattern: str) -> list[Location]:
    """The files that a path, a folder or a glob names. There may be none."""
    location = Location.of(pattern)
    found = (
        [location] if location.exists() or not _WILDCARD.search(location.path) else _glob(location)
    )
    files = []
    for one in found:
        if one.is_folder():
            files += [one / name for name in one.listing() if is_data(name)]
        elif one.exists():
            files.append(one)
    return files


def is_data(name: str) -> bool:
    """Whether a file that was found in a folder or an archive may hold edges."""
    parts = name.split("/")
    return not (any(part.startswith(_HIDDEN) for part in parts) or _PROSE.match(parts[-1]))


def _glob(location: Location) -> list[Location]:
    if not _WILDCARD.search(location.path):
        return [location] if location.is_folder() else []
    folders = _glob(location.parent)
    if location.base == "**":
        below = ({str(PurePosixPath(n).parent) for n in f.listing()} - {"."} for f in folders)
        return folders + [
            f / n for f, names in zip(folders, below, strict=True) for n in sorted(names)
        ]
    return [
        folder / child
        for folder in folders
        if folder.is_folder()
        for child in folder.children()
        if fnmatch.fnmatchcase(child, location.base) and not child.startswith(_HIDDEN)
    ]


@contextlib.contextmanager
def explained(location: object, action: str = "read") -> Iterator[None]:
    """Turn a failure of the disk, the network or a decoder into an error that names the file."""
    try:
        yield
    except BrokenPipeError:  # the reader has had enough, which is no failure
        raise
    except (OSError, EOFError, pa.ArrowException) as error:
        code = getattr(error, "errno", None)
        reason = os.strerror(code) if code else str(error).strip().splitlines()[0]
        reason = re.sub(r"\S+://\S+", lambda uri: public(uri[0]), reason)
        raise GrabiError(f"Cannot {action} {location}: {reason}") from None
