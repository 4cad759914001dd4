"""The files that a path stands for: those of a folder, a glob or an archive."""

import contextlib
import fnmatch
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from grabi.base.errors import GrabiError, require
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
    """A file, or a `member` of the archive at `location`. `keys` are its `key=value` folders."""

    location: Location
    member: str | None = None
    keys: dict[str, str] = field(default_factory=dict)
    compression: str | None = None

    def __str__(self) -> str:
        return str(self.location / self.member if self.member else self.location)

    @property
    def is_plain(self) -> bool:
        return not (self.member or self.compression)

    def head(self) -> bytes:
        """The first bytes, unpacked. They also tell how the file is compressed."""
        with self.stream() as stream:
            raw = stream.read(HEAD_BYTES)
        packed = next((c for magic, c in _COMPRESSIONS.items() if raw.startswith(magic)), None)
        if self.compression or not packed:
            return raw
        self.compression = packed
        return self.head()

    @contextlib.contextmanager
    def stream(self) -> Iterator[Any]:
        with explained(self), _unpacking(self), contextlib.ExitStack() as stack:
            stream = stack.enter_context(self.location.open())
            if self.member:
                stream = stack.enter_context(_extracted(stream, self.member))
            if self.compression == "xz":
                stream = stack.enter_context(lzma.open(stream))
            elif self.compression:
                stream = pa.CompressedInputStream(stream, self.compression)
            yield stream

    @contextlib.contextmanager
    def random_access(self) -> Iterator[pa.NativeFile]:
        """A packed file is unpacked into memory."""
        with self.stream() as stream:
            yield stream if self.is_plain else pa.BufferReader(stream.read())

    def members(self, head: bytes) -> "Found | None":
        """The files within, if this is an archive."""
        zipped = head.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        if self.member or not (zipped or head[257:262] == b"ustar"):
            return None
        with replace(self, compression=None).stream() as stream:
            if zipped:
                names = [name for name in zipfile.ZipFile(stream).namelist() if name[-1] != "/"]
            else:
                with tarfile.open(fileobj=stream) as archive:
                    names = [entry.name for entry in archive if entry.isfile()]
        require(
            not {"[Content_Types].xml", "content.xml"} & {*names},
            f"{self} is a spreadsheet. Save it as CSV.",
        )
        if {"format.npy", "shape.npy"} <= {*names}:  # SciPy's own, which is one matrix
            return None
        kept, passed = _sorted_out(str(self), names)
        files = [InputFile(self.location, name, self.keys | _keys(name)) for name in kept]
        return Found(files, passed)


@dataclass
class Found:
    files: list[InputFile] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)


def find_files(pattern: str) -> Found:
    """There may be none."""
    location = Location.of(pattern)
    if location.exists():
        root, matches = location, [location]
    elif _WILDCARD.search(location.path):
        root, matches = _fixed_part(location), _glob(location)
    else:
        return _in_archive(location)
    found = Found()
    for match in matches:
        kept, passed = _sorted_out(match, match.listing()) if match.is_folder() else (None, [])
        for file in [match] if kept is None else [match / name for name in kept]:
            found.files.append(InputFile(file, keys=_keys(file.path[len(root.path) :])))
        found.passed_over += passed
    return found


def _sorted_out(source: object, names: list[str]) -> tuple[list[str], list[str]]:
    """The names that may hold edges, and the visible ones that do not."""
    for kind, pattern in _VERSIONED.items():
        require(
            not any(map(re.compile(pattern).fullmatch, names)),
            f"{source} is a table of {kind}, whose files also hold deleted rows. Export its live "
            "rows to Parquet.",
        )
    paths = {name: name.removeprefix("./").split("/") for name in sorted(names)}
    visible = {n: parts[-1] for n, parts in paths.items() if not any(map(_is_hidden, parts))}
    konect = any(base.startswith("out.") for base in visible.values())

    def is_about_the_data(base: str) -> bool:
        prose = _PROSE.fullmatch(base) and not _TABLE.fullmatch(base)
        return bool(prose) or (konect and base.startswith(("meta.", "ent.", "rel.")))

    passed = [name for name, base in visible.items() if is_about_the_data(base)]
    return [name for name in visible if name not in passed], passed


def _is_hidden(name: str) -> bool:
    return name.startswith(_HIDDEN) and "=" not in name


def _keys(path: str) -> dict[str, str]:
    folders = (folder.partition("=") for folder in path.split("/")[:-1] if "=" in folder)
    missing = "__HIVE_DEFAULT_PARTITION__"
    return {unquote(key): "" if cell == missing else unquote(cell) for key, _, cell in folders}


def _in_archive(location: Location) -> Found:
    """As in `log.zip/ratings.csv`."""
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
def _extracted(stream: pa.NativeFile, member: str) -> Iterator[Any]:
    zipped = stream.read(2) == b"PK"
    stream.seek(0)
    if zipped:
        with zipfile.ZipFile(stream) as archive, archive.open(member) as inner:
            yield inner
    else:
        with tarfile.open(fileobj=stream) as tar:
            yield tar.extractfile(next(entry for entry in tar if entry.name == member))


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
