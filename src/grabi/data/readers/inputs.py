"""Find the files that a path stands for: those of a folder, a glob or an archive."""

import contextlib
import fnmatch
import hashlib
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.data.readers.archives import Tar, Zip
from grabi.storage.files import Location, explained

HEAD_BYTES = 1 << 20

_WILDCARD = re.compile(r"[*?\[]")
_HIDDEN = (".", "_")  # Spark's _SUCCESS and .crc files
_PROSE = re.compile(r"(readme|licen[cs]es?|terms)([\W_].*)?", re.IGNORECASE)
_TABLE = re.compile(r".*\.(csv|tsv|dat|jsonl?|parquet|feather|mtx|inter)(\.\w+)?", re.IGNORECASE)
_VERSIONED = {
    "Delta": r"(.*/)?_delta_log/.*",
    "Iceberg": r"(.*/)?metadata/.*\.metadata\.json",
    "Hudi": r"(.*/)?\.hoodie/.*",
}
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xfd7zXZ\0": "xz",
}


@dataclass
class InputFile:
    """A file, or a `member` of the `archive` at `location`."""

    location: Location
    #: The Hive partition keys in its path, as in `date=2024-01-01/`.
    keys: dict[str, str] = field(default_factory=dict)
    archive: Zip | Tar | None = None
    member: str = ""
    compression: str | None = None

    def __str__(self) -> str:
        return str(self.location / self.member if self.archive else self.location)

    @property
    def is_plain(self) -> bool:
        return not (self.archive or self.compression)

    def head(self) -> bytes:
        """Return the first bytes, decompressed. The first call detects the compression."""
        with self.stream() as stream:
            raw = stream.read(HEAD_BYTES)
        found = next((c for magic, c in _COMPRESSIONS.items() if raw.startswith(magic)), None)
        if self.compression or not found:
            return raw
        self.compression = found
        return self.head()

    @contextlib.contextmanager
    def stream(self) -> Iterator[Any]:
        """Open the decompressed content. Any failure in reading it becomes a GrabiError."""
        with explained(self), _unpacking(self), contextlib.ExitStack() as stack:
            raw = self.archive.open(self.member) if self.archive else self.location.open()
            stream = stack.enter_context(raw)
            if self.compression == "xz":
                stream = stack.enter_context(lzma.open(stream))
            elif self.compression:
                stream = pa.CompressedInputStream(stream, self.compression)
            yield stream

    @contextlib.contextmanager
    def random_access(self) -> Iterator[pa.NativeFile]:
        """Open the content for seeking. Unless the file is plain, that reads it into memory."""
        with self.stream() as stream:
            yield stream if self.is_plain else pa.BufferReader(stream.read())

    def members(self, head: bytes) -> "Found | None":
        """Return the files within, or None if this is no archive."""
        zipped = head.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        if self.archive or not (zipped or head[257:262] == b"ustar"):
            return None
        with explained(self), _unpacking(self):
            archive = (
                Zip(self.location) if zipped else Tar(self.location, self.compression, self.stream)
            )
        require(
            not {"[Content_Types].xml", "content.xml"} & {*archive.names},
            f"{self} is a spreadsheet. Save it as CSV.",
        )
        if {"format.npy", "shape.npy"} <= {*archive.names}:  # a SciPy matrix
            return None
        names, ignored = _data_files(self, archive.names)
        files = [InputFile(self.location, self.keys | _keys(n), archive, n) for n in names]
        return Found(files, ignored)


@dataclass
class Found:
    """The files that may hold data, and the names of those that do not, such as a README."""

    files: list[InputFile] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)


def find_files(pattern: str) -> Found:
    """Return the files at a path, in order. There may be none."""
    location = Location.of(pattern)
    if location.exists():
        root, matches = location, [location]
    elif _WILDCARD.search(location.path):
        root, matches = _fixed_part(location), _glob(location)
    else:
        return _in_archive(location)
    found = Found()
    for match in matches:
        kept, ignored = _data_files(match, match.listing()) if match.is_folder() else (None, [])
        for file in [match] if kept is None else [match / name for name in kept]:
            found.files.append(InputFile(file, keys=_keys(file.path[len(root.path) :])))
        found.ignored += ignored
    return found


def checksum_of(pattern: str) -> str | None:
    """Hash the bytes and the partition keys of the files at a path, or return None for no files."""
    files = {file.location.path: file for file in find_files(pattern).files}
    digest = hashlib.sha256()
    for file in files.values():
        digest.update(repr((file.keys, file.location.size())).encode())
        with InputFile(file.location).stream() as stream:
            while chunk := stream.read(HEAD_BYTES):
                digest.update(chunk)
    return digest.hexdigest() if files else None


def _data_files(source: object, names: list[str]) -> tuple[list[str], list[str]]:
    """Divide the visible names into those that may hold data and those that are ignored."""
    for kind, pattern in _VERSIONED.items():
        require(
            not any(map(re.compile(pattern).fullmatch, names)),
            f"{source} is a table of {kind}, whose files also hold deleted rows. Export its live "
            "rows to Parquet.",
        )
    paths = {name: name.removeprefix("./").split("/") for name in sorted(names)}
    visible = {n: parts[-1] for n, parts in paths.items() if not any(map(_is_hidden, parts))}
    konect = any(base.startswith("out.") for base in visible.values())

    def is_documentation(base: str) -> bool:
        prose = _PROSE.fullmatch(base) and not _TABLE.fullmatch(base)
        return bool(prose) or (konect and base.startswith(("meta.", "ent.", "rel.")))

    ignored = [name for name, base in visible.items() if is_documentation(base)]
    return [name for name in visible if name not in ignored], ignored


def _is_hidden(name: str) -> bool:
    return name.startswith(_HIDDEN) and "=" not in name


def _keys(path: str) -> dict[str, str]:
    folders = (folder.partition("=") for folder in path.split("/")[:-1] if "=" in folder)
    missing = "__HIVE_DEFAULT_PARTITION__"
    return {unquote(key): "" if cell == missing else unquote(cell) for key, _, cell in folders}


def _in_archive(location: Location) -> Found:
    """Find the files at a path that leads into an archive, such as `log.zip/ratings.csv`."""
    archive = location.parent
    while archive.parent.path != archive.path and not archive.exists():
        archive = archive.parent
    file = InputFile(archive)
    inside = file.members(file.head()) if archive.is_file() else None
    wanted = f"{location.path[len(archive.path) + 1 :]}/"
    files = inside.files if inside else []
    return Found([f for f in files if f"{f.member}/".removeprefix("./").startswith(wanted)])


def _fixed_part(location: Location) -> Location:
    return _fixed_part(location.parent) if _WILDCARD.search(location.path) else location


def _glob(location: Location) -> list[Location]:
    if not _WILDCARD.search(location.path) or location.is_folder():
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
        for child in folder.children()
        if fnmatch.fnmatchcase(child, location.base) and not _is_hidden(child)
    ]


@contextlib.contextmanager
def _unpacking(file: object) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        tarfile.TarError,
        zlib.error,
        lzma.LZMAError,
        RuntimeError,
    ) as error:
        raise GrabiError(f"Cannot unpack {file}: {error}".partition("\n")[0]) from None
