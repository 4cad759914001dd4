"""A folder of Parquet tables under a versioned manifest, written and read by all ranks.

The manifest is written last and lists every part, so a folder is either whole or not there.
Ranks that do not see rank 0's folder, on hosts without a shared disk, go through rank 0.
"""

import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from grabi.base.errors import GrabiError
from grabi.comm import Group
from grabi.native import threads
from grabi.storage.files import Location, explained
from grabi.storage.manifest import Format, check_parts, part_name, read_manifest, write_manifest

T = TypeVar("T")

PART_BYTES = 1 << 24


def serialized(table: pa.Table) -> memoryview:
    sink = pa.BufferOutputStream()
    repetitive = [name for name in table.column_names if _is_repetitive(name, table[name])]
    pq.write_table(table, sink, use_dictionary=repetitive, write_page_checksum=True)
    return memoryview(sink.getvalue())


def _is_repetitive(name: str, column: pa.ChunkedArray) -> bool:
    """Whether a dictionary pays. Users come in runs, which compression shrinks for less."""
    if name == "value":
        return len(column[:1000].unique()) < 500
    return name == "item" or (name == "user" and not pa.types.is_integer(column.type))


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

    def __init__(self, location: Location, world: Group, generation: int = 0) -> None:
        self.location, self.world, self.generation = location, world, generation
        self.shared = is_shared(location, world)
        self.parts: dict[str, int] = {}

    def table(
        self, name: str, length: int, row_bytes: int, rows: Callable[[slice], pa.Table]
    ) -> None:
        """Write this rank's `length` rows in bounded parts, which `rows` makes without talking."""
        widest = max(self.world.all_gather(row_bytes))  # all ranks must make as many parts
        blocks = list(enumerate(self.world.blocks(length, max(1, PART_BYTES // widest))))
        at_once = min(self.world.all_gather(threads.count()))
        for first in range(0, len(blocks), at_once):
            some = blocks[first : first + at_once]
            contents = threads.each(
                lambda b: serialized(rows(b[1])) if b[1].stop > b[1].start else None, some
            )
            for (number, _), content in zip(some, contents, strict=True):
                self._put(name, number, content)

    def finish(self, kind: Format, contents: dict[str, Any]) -> None:
        """Write the manifest, which makes the parts a result. A later call replaces it."""
        parts = dict(sorted(p for some in self.world.all_gather(self.parts) for p in some.items()))
        manifest = {"format": kind.name, "version": kind.version, **contents, "parts": parts}
        with self.world.sharing_errors():
            if self.world.rank == 0:
                check_parts(self.location, manifest)
                write_manifest(self.location, manifest)

    def _put(self, table: str, number: int, content: memoryview | None) -> None:
        world = self.world
        mine = part_name(table, world.rank, number, self.generation)
        if content:
            self.parts[mine] = len(content)
        with world.sharing_errors():
            if content and (self.shared or world.rank == 0):
                (self.location / mine).write(content)
        for sender in range(1, 1 if self.shared else world.size):
            arrived = world.send_between(content, sender, 0)
            with world.sharing_errors():
                if arrived:
                    (self.location / part_name(table, sender, number, self.generation)).write(
                        arrived
                    )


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
        self.manifest = _manifest(location, kind, world)
        try:
            check_parts(location, self.manifest)
            sees, fault = world.rank == 0 or read_manifest(location, kind) == self.manifest, None
        except GrabiError as error:
            sees, fault = False, str(error)
        if fault := world.from_rank0(fault):
            raise GrabiError(fault)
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


def read_whole(
    location: Location, kind: Format, world: Group, read: Callable[[FolderReader], T]
) -> T:
    """Collective. If a save replaces the folder under `read`, it starts again on the new one."""
    while True:
        parts = _manifest(location, kind, world)["parts"]
        try:
            return read(FolderReader(location, kind, world))
        except GrabiError as error:
            if type(error) is not GrabiError or _manifest(location, kind, world)["parts"] == parts:
                raise


def _manifest(location: Location, kind: Format, world: Group) -> dict[str, Any]:
    with world.sharing_errors():
        manifest = read_manifest(location, kind) if world.rank == 0 else None
    return world.from_rank0(manifest)
