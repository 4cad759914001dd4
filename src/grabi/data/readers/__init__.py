"""Readers: each rank's part of the input, as bounded Arrow batches."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.base.text import public
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data.ids import UNTYPED
from grabi.data.readers.base import Reader
from grabi.data.readers.formats import readers_of
from grabi.data.readers.tables import Frame, as_table
from grabi.storage.files import Location, expand, explained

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
    name = public(source) if isinstance(source, str) else "the data"
    share = _share_of_files(source, data.local, world) if isinstance(source, str) else []
    with world.sharing_errors():
        if isinstance(source, str):
            parts = [
                (reader, part, of) for file, part, of in share for reader in readers_of(file, data)
            ]
        else:
            parts = [(Frame(source, data), world.rank, world.size)] if len(source) else []

    mine = {
        (r.has_values, r.names, *r.id_types): [r.name, r.description] for r, _, _ in reversed(parts)
    }
    found = [
        kind for some in world.all_gather([[*k, *v] for k, v in mine.items()]) for kind in some
    ]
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

    for doubt in parts[0][0].doubts if parts else []:
        notify(world, doubt, warning=True)
    promises = [reader.promised for reader, part, _ in parts if part == 0]
    promised, unsure = world.all_sum([sum(filter(None, promises)), promises.count(None)]).tolist()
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


def _share_of_files(path: str, local: bool, world: Group) -> list[tuple[Location, int, int]]:
    """(file, part, parts). The ranks that see the same files share them; others may see none."""
    with world.sharing_errors():
        files = expand(path)
        mine = _fingerprint(files) if files and world.size > 1 else bool(files)
    views = world.all_gather(mine)
    seers = [views.index(view) for view in dict.fromkeys(filter(None, views))]
    require(seers, f"No file matches {public(path)}.")
    require(
        local or len(seers) == 1,
        f"Ranks {seers[0]} and {seers[-1]} find different files at {public(path)}. "
        "If each host holds a part of the data, pass data.local=true.",
    )
    if not files:
        return []
    rank, ranks = views[: world.rank].count(mine), views.count(mine)
    if len(files) >= ranks:
        return [
            (file, 0, 1)
            for file in files[len(files) * rank // ranks : len(files) * (rank + 1) // ranks]
        ]
    chosen = [other * len(files) // ranks for other in range(ranks)]
    return [(files[chosen[rank]], rank - chosen.index(chosen[rank]), chosen.count(chosen[rank]))]


def _fingerprint(files: list[Location]) -> str:
    """Hosts' parts of one log may well agree in names and sizes, so some content counts too."""
    digest = hashlib.sha256(repr([file.base for file in files]).encode())
    for file in (files[0], files[-1]):
        with explained(file), file.open() as stream:
            size = stream.size()
            digest.update(b"%d" % size + stream.read(1 << 16))
            stream.seek(max(0, size - (1 << 16)))
            digest.update(stream.read())
    return digest.hexdigest()
