"""Readers: each rank's part of the input, as bounded Arrow batches."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import pyarrow as pa

from grabi.partition.comm import Group
from grabi.partition.errors import GrabiError, require
from grabi.partition.files import expand
from grabi.partition.ids import UNTYPED
from grabi.partition.options import Data
from grabi.partition.readers.base import Reader
from grabi.partition.readers.formats import readers_of
from grabi.partition.readers.tables import Frame, as_table

#: A path, or a table that every rank has.
Input: TypeAlias = str | pa.Table


@dataclass
class Source:
    """This rank's parts of the input, and what all ranks agree that the input holds."""

    name: str
    parts: list[tuple[Reader, int, int]]
    description: str
    has_values: bool
    id_types: list[str]
    promised: int | None  # rows, where the files state their number

    def batches(self) -> Iterator[pa.Table]:
        for reader, part, parts in self.parts:
            yield from filter(len, reader.batches(part, parts))

    @property
    def skipped(self) -> int:
        return sum(sum(reader.skipped) for reader, _, _ in self.parts)


def open_source(source: Input, data: Data, world: Group) -> Source:
    name = source if isinstance(source, str) else "the data"
    with world.together():
        if isinstance(source, str):
            parts = _file_parts(source, data, world)
        else:
            parts = [(Frame(source, data), world.rank, world.size)] if len(source) else []

    mine = {
        (r.has_values, r.names, *r.id_types): [r.name, r.description] for r, _, _ in reversed(parts)
    }
    found = [kind for some in world.gather([[*k, *v] for k, v in mine.items()]) for kind in some]
    if not found:
        return Source(name, parts, name, False, [UNTYPED, UNTYPED], None)
    has_values, headers, user_types, item_types, names, descriptions = zip(*found, strict=True)
    if len(set(has_values)) > 1:
        valued, bare = (names[has_values.index(kind)] for kind in (True, False))
        raise GrabiError(
            f"{valued} has values, but {bare} has none. "
            "Name files of one kind, or set data.value=none."
        )
    if len(differing := sorted(set(headers) - {None})) > 1:
        first, second = (f"{names[headers.index(header)]} has {header}" for header in differing[:2])
        raise GrabiError(f"The files' columns of ids differ: {first}, but {second}.")

    promises = [reader.promised for reader, part, _ in parts if part == 0]
    promised, unsure = world.total([sum(filter(None, promises)), promises.count(None)]).tolist()
    id_types = [kinds[0] if len(set(kinds)) == 1 else UNTYPED for kinds in (user_types, item_types)]
    return Source(
        name,
        parts,
        f"{names[0]}: {descriptions[0]}",
        has_values[0],
        id_types,
        None if unsure else promised,
    )


def as_input(data: Any) -> Input:
    """What a caller of the Python API gave as edges."""
    return os.fspath(data) if isinstance(data, str | os.PathLike) else as_table(data)


def _file_parts(path: str, data: Data, world: Group) -> list[tuple[Reader, int, int]]:
    """With enough files each rank takes whole ones. Otherwise ranks share a file."""
    files = expand(path)
    require(files, f"No file matches {path}.")
    rank, ranks = world.rank, world.size
    if len(files) >= ranks:
        mine = files[len(files) * rank // ranks : len(files) * (rank + 1) // ranks]
        return [(reader, 0, 1) for file in mine for reader in readers_of(file, data)]
    chosen = [other * len(files) // ranks for other in range(ranks)]
    part, parts = rank - chosen.index(chosen[rank]), chosen.count(chosen[rank])
    return [(reader, part, parts) for reader in readers_of(files[chosen[rank]], data)]
