"""A folder of Parquet tables under a versioned manifest, written and read by all ranks.

The manifest is written last and lists every part, so a folder is either whole or not there.
Ranks that do not see rank 0's folder, on hosts without a shared disk, go through rank 0.
"""

import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from grabi.base.errors import GrabiError, require
from grabi.comm import Group
from grabi.native import threads
from grabi.storage.files import Location, explained

MANIFEST = "manifest.json"
PART_BYTES = 1 << 24


@dataclass(frozen=True)
class Format:
    name: str
    version: int


MODEL = Format("grabi model", 1)
CHECKPOINT = Format("grabi checkpoint", 1)
SHARDS = Format("grabi shards", 1)


def serialized(table: pa.Table) -> memoryview:
    sink = pa.BufferOutputStream()
    repetitive = [name for name in table.column_names if name in ("user", "item", "value")]
    pq.write_table(table, sink, use_dictionary=repetitive, write_page_checksum=True)
    return memoryview(sink.getvalue())


def is_shared(location: Location, world: Group) -> bool:
    """Whether every rank sees what rank 0 writes to `location`."""
    if world.size == 1:
        return True
    probe = location / world.from_rank0(f".probe-{uuid.uuid4().hex}")
    with world.sharing_errors():
        if world.rank == 0:
            probe.write(b"")
    shared = all(world.all_gather(probe.exists()))
    if world.rank == 0:
        probe.remove()
    return shared


class FolderWriter:
    """All methods are collective."""

    def __init__(self, location: Location, world: Group) -> None:
        self.location, self.world = location, world
        self.shared = is_shared(location, world)
        self.parts: dict[str, int] = {}

    def table(
        self, name: str, length: int, row_bytes: int, rows: Callable[[slice], pa.Table]
    ) -> None:
        """Write this rank's `length` rows in bounded parts, which `rows` makes without talking."""
        blocks = list(enumerate(self.world.blocks(length, max(1, PART_BYTES // row_bytes))))
        for first in range(
            0, len(blocks), at_once := min(4, *self.world.all_gather(threads.count()))
        ):
            some = blocks[first : first + at_once]
            contents = threads.each(
                lambda b: serialized(rows(b[1])) if b[1].stop > b[1].start else None, some
            )
            for (number, _), content in zip(some, contents, strict=True):
                self._put(f"{name}/part-{{:05}}-{number:05}.parquet", content)

    def finish(self, kind: Format, contents: dict[str, Any]) -> None:
        parts = {
            name: size for some in self.world.all_gather(self.parts) for name, size in some.items()
        }
        manifest = {"format": kind.name, "version": kind.version, **contents}
        with self.world.sharing_errors():
            if self.world.rank == 0:
                (self.location / MANIFEST).write_json(
                    {**manifest, "parts": dict(sorted(parts.items()))}
                )

    def _put(self, pattern: str, content: memoryview | None) -> None:
        world = self.world
        if content:
            self.parts[pattern.format(world.rank)] = len(content)
        with world.sharing_errors():
            if content and (self.shared or world.rank == 0):
                (self.location / pattern.format(world.rank)).write(content)
        for sender in range(1, 1 if self.shared else world.size):
            arrived = world.send_between(content, sender, 0)
            with world.sharing_errors():
                if arrived:
                    (self.location / pattern.format(sender)).write(arrived)


@dataclass
class Part:
    """A Parquet file, held in memory as it was stored."""

    name: str
    content: bytes

    def parse(self) -> pa.Table:
        with explained(self.name):
            source = pa.BufferReader(self.content)
            file = pq.ParquetFile(source, page_checksum_verification=True, pre_buffer=False)
            # Decoding takes several times the memory of its result, so go a megabyte at a time.
            rows = 1 + (file.metadata.num_rows << 20) // len(self.content)
            return pa.Table.from_batches(
                file.iter_batches(rows, use_threads=False), file.schema_arrow
            )


class FolderReader:
    """All methods are collective. Opening checks the version and the size of every part."""

    def __init__(self, location: Location, kind: Format, world: Group) -> None:
        self.location, self.world = location, world
        with world.sharing_errors():
            manifest = read_manifest(location, kind) if world.rank == 0 else None
        self.manifest = world.from_rank0(manifest)
        try:
            sees = world.rank == 0 or read_manifest(location, kind) == self.manifest
        except GrabiError:
            sees = False
        self.shared = all(world.all_gather(sees))

    def table(self, name: str, all_parts: bool = False) -> Iterator[pa.Table]:
        """This rank's share of a table's parts, or all of them. It must be read to its end."""
        return (table for table in parsed(self.parts(name, all_parts), self.world) if table)

    def parts(self, name: str, all_parts: bool = False) -> Iterator[Part | None]:
        """The same parts, not yet parsed. A rank that has run out gets None, to stay in step."""
        world = self.world
        names = [part for part in self.manifest["parts"] if part.startswith(name + "/")]
        mine = names if all_parts else names[world.rank :: world.size]
        for block in world.blocks(len(mine), 1):
            part = next(iter(mine[block]), None)
            relayed = None if self.shared else self._relayed(part)
            with world.sharing_errors():
                content = bytes(relayed or (self.location / part).read()) if part else b""
            yield Part(str(self.location / part), content) if part else None

    def _relayed(self, part: str | None) -> memoryview | None:
        world, mine = self.world, None
        for receiver, wanted in enumerate(world.all_gather(part)):
            if wanted and receiver:
                with world.sharing_errors():
                    content = (self.location / wanted).read() if world.rank == 0 else None
                mine = world.send_between(content, 0, receiver) or mine
        return mine


def parsed(parts: Iterable[Part | None], world: Group) -> Iterator[pa.Table | None]:
    """Collective. A part that is damaged stops all ranks."""
    for part in parts:
        with world.sharing_errors():
            table = part.parse() if part else None
        yield table


def read_manifest(location: Location, kind: Format) -> dict[str, Any]:
    require(
        (location / MANIFEST).exists(),
        f"{location} holds no finished {kind.name}: it has no {MANIFEST}.",
    )
    manifest = (location / MANIFEST).read_json()
    found = manifest.get("format") if isinstance(manifest, dict) else None
    require(found == kind.name, f"{location} holds {found or 'something else'}, not {kind.name}.")
    version, parts = manifest.get("version"), manifest.get("parts")
    require(
        isinstance(version, int) and isinstance(parts, dict), f"{location / MANIFEST} is damaged."
    )
    require(
        version <= kind.version,
        f"{location} has format version {version}, and this grabi reads up to {kind.version}. "
        "Upgrade grabi.",
    )
    sizes = location.listing()
    for part, size in parts.items():
        require(part in sizes, f"{location / part} is missing.")
        require(
            sizes[part] == size,
            f"{location / part} is damaged: it has {sizes[part]} bytes, not {size}.",
        )
    return manifest
