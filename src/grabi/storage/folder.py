"""A folder of Parquet tables with a versioned manifest, written and read by all ranks.

The manifest is written last and lists every part, so a reader never sees a partial result. On hosts
without a shared disk, rank 0 reads and writes the files for the other ranks.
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
    """Return `table` as the bytes of a Parquet file."""
    sink = pa.BufferOutputStream()
    repetitive = [name for name in table.column_names if _is_repetitive(name, table[name])]
    pq.write_table(table, sink, use_dictionary=repetitive, write_page_checksum=True)
    return memoryview(sink.getvalue())


def _is_repetitive(name: str, column: pa.ChunkedArray) -> bool:
    """Return whether a column gains from dictionary encoding.

    Integer user ids do not: they come in runs, which plain compression shrinks more cheaply.
    """
    if name == "value":
        return len(column[:1000].unique()) < 500
    return name == "item" or (name == "user" and not pa.types.is_integer(column.type))


def is_shared(location: Location, world: Group) -> bool:
    """Return whether every rank sees what rank 0 writes to `location`. All ranks must call it."""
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
    """Writes tables and then their manifest. All ranks must call each method."""

    def __init__(self, location: Location, world: Group, generation: int = 0) -> None:
        self.location, self.world, self.generation = location, world, generation
        self.shared = is_shared(location, world)
        self.parts: dict[str, int] = {}

    def table(
        self, name: str, length: int, row_bytes: int, rows: Callable[[slice], pa.Table]
    ) -> None:
        """Write this rank's `length` rows of the table `name`, in parts of bounded size.

        `rows(slice)` builds one part. It runs on the thread pool, so it must make no collective
        calls.
        """
        widest = max(self.world.all_gather(row_bytes))  # so that all ranks loop equally often
        blocks = list(enumerate(self.world.blocks(length, max(1, PART_BYTES // widest))))
        at_once = min(self.world.all_gather(threads.count()))
        for first in range(0, len(blocks), at_once):
            batch = blocks[first : first + at_once]
            contents = threads.each(
                lambda b: serialized(rows(b[1])) if b[1].stop > b[1].start else None, batch
            )
            for (number, _), content in zip(batch, contents, strict=True):
                self._write_part(name, number, content)

    def finish(self, kind: Format, contents: dict[str, Any]) -> None:
        """Write the manifest, which commits the parts. A later call replaces it."""
        parts = dict(sorted(p for some in self.world.all_gather(self.parts) for p in some.items()))
        manifest = {"format": kind.name, "version": kind.version, **contents, "parts": parts}
        with self.world.sharing_errors():
            if self.world.rank == 0:
                check_parts(self.location, manifest)
                write_manifest(self.location, manifest)

    def _write_part(self, table: str, number: int, content: memoryview | None) -> None:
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
    """Reads a folder's tables. All ranks must call each method.

    Opening checks the format version and the size of every part.
    """

    def __init__(self, location: Location, kind: Format, world: Group) -> None:
        self.location, self.world = location, world
        self.manifest = _manifest(location, kind, world)
        try:
            check_parts(location, self.manifest)
            visible, failure = (
                world.rank == 0 or read_manifest(location, kind) == self.manifest,
                None,
            )
        except GrabiError as error:
            visible, failure = False, str(error)
        if failure := world.from_rank0(failure):
            raise GrabiError(failure)
        self.shared = all(world.all_gather(visible))

    def table(self, name: str, all_parts: bool = False) -> Iterator[pa.Table]:
        """Yield this rank's share of a table's parts, or all of them.

        The caller must exhaust the iterator, because each step is collective.
        """
        return (table for table in parsed(self.parts(name, all_parts), self.world) if table)

    def parts(self, name: str, all_parts: bool = False) -> Iterator[Part | None]:
        """Yield the parts that `table` would, but unparsed.

        A rank with fewer parts than another also yields None, so that all take equally many steps.
        """
        world = self.world
        names = [part for part in self.manifest["parts"] if part.startswith(name + "/")]
        mine = names if all_parts else names[world.rank :: world.size]
        for block in world.blocks(len(mine), 1):
            part = next(iter(mine[block]), None)
            relayed = None if self.shared else self._read_through_rank0(part)
            with world.sharing_errors():
                content = bytes(relayed or (self.location / part).read()) if part else b""
            yield Part(str(self.location / part), content) if part else None

    def _read_through_rank0(self, part: str | None) -> memoryview | None:
        world, mine = self.world, None
        for receiver, wanted in enumerate(world.all_gather(part)):
            if wanted and receiver:
                with world.sharing_errors():
                    content = (self.location / wanted).read() if world.rank == 0 else None
                mine = world.send_between(content, 0, receiver) or mine
        return mine


def parsed(parts: Iterable[Part | None], world: Group) -> Iterator[pa.Table | None]:
    """Parse each part. All ranks must call it, and all raise if any part is damaged."""
    for part in parts:
        with world.sharing_errors():
            table = part.parse() if part else None
        yield table


def read_whole(
    location: Location, kind: Format, world: Group, read: Callable[[FolderReader], T]
) -> T:
    """Open the folder and return `read(reader)`. All ranks must call it.

    If a concurrent save replaces the folder and makes the read fail, retry on the new result.
    """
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
