"""All of an input: which rank reads what, and what its files must agree on."""

import hashlib
import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.text import public
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data.ids import UNTYPED
from grabi.data.readers.base import Reader, Share
from grabi.data.readers.formats import reader_of
from grabi.data.readers.inputs import InputFile, find_files
from grabi.data.readers.tables import Frame, as_table

#: One path or several, or a table that every rank has.
Input: TypeAlias = str | tuple[str, ...] | pa.Table


@dataclass
class Source:
    """This rank's shares of the input, and what all ranks agree that the input holds."""

    name: str
    shares: list[Share]
    description: str
    extras: list[str] = field(default_factory=list)
    id_types: list[str] = field(default_factory=lambda: [UNTYPED, UNTYPED])
    promised: int | None = None  # rows, where the files state their number
    is_symmetric: bool = False
    is_dynamic: bool = False

    def batches(self) -> Iterator[pa.Table]:
        for kind, shares in itertools.groupby(self.shares, lambda share: type(share.reader)):
            for batch in filter(len, kind.batches_of(list(shares))):
                yield batch
                if self.is_symmetric:
                    above = batch.filter(pc.not_equal(batch["user"], batch["item"]))
                    yield from filter(len, [above.rename_columns({"user": "item", "item": "user"})])

    @property
    def accepted(self) -> int:
        return sum(sum(share.reader.accepted) for share in self.shares)

    @property
    def skipped(self) -> int:
        return sum(sum(share.reader.skipped) for share in self.shares)

    @property
    def doubts(self) -> list[str]:
        """Some show only as the rows are read."""
        return list(dict.fromkeys(d for share in self.shares for d in share.reader.doubts))[:5]


def as_input(data: Any) -> Input:
    """What a caller of the Python API gave as edges."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    if isinstance(data, list | tuple) and all(isinstance(one, str | os.PathLike) for one in data):
        require(data, "The list of paths is empty.")
        return tuple(map(os.fspath, data))
    return as_table(data)


def open_source(source: Input, data: Data, world: Group) -> Source:
    if isinstance(source, pa.Table):
        name, passed_over = "the data", list[str]()
        with world.sharing_errors():
            shares = [Share(Frame(source, data), world.rank, world.size)] if len(source) else []
    else:
        paths = (source,) if isinstance(source, str) else source
        name = ", ".join(map(public, paths[:3]))
        shares, passed_over = _shares_of_files(paths, name, data, world)
    layouts = _agreed_layouts(shares, data, world)
    if not layouts:
        return Source(name, shares, name)
    shares = _undivided_where_quoted(shares, world)
    _settle_date_order(shares, world)

    whole = [reader for reader, part, _ in shares if part == 0]
    promises = [reader.promised for reader in whole]
    tally = [len(whole), sum(filter(None, promises)), promises.count(None)]
    files, promised, unsure = world.all_sum(tally).tolist()
    passed = sorted({name for some in world.all_gather(passed_over[:50]) for name in some})
    first = layouts[0]
    description = f"{first['name']}{f' and {files - 1:,} more files' * (files > 1)}"
    description += f": {first['description']}"
    if passed:
        description += f". Passed over {len(passed)}, such as {passed[0]}"
    id_types = [
        kinds[0] if len(set(kinds)) == 1 else UNTYPED
        for kinds in zip(*(layout["id_types"] for layout in layouts), strict=True)
    ]
    promised = None if unsure else promised
    return Source(name, shares, description, first["extras"], id_types, promised, *first["kind"])


def _shares_of_files(
    paths: tuple[str, ...], name: str, data: Data, world: Group
) -> tuple[list[Share], list[str]]:
    """The ranks that see the same files share them. Others may see none."""
    with world.sharing_errors():
        found = [find_files(path) for path in paths]
        files = [file for some in found for file in some.files]
        mine = _fingerprint(files) if files and world.size > 1 else bool(files)
    for path, count in zip(paths, world.all_sum([len(f.files) for f in found]), strict=True):
        require(count, f"No file matches {public(path)}.")
    views = world.all_gather(mine)
    seers = [views.index(view) for view in dict.fromkeys(filter(None, views))]
    require(
        data.local or len(seers) == 1,
        f"Ranks {seers[0]} and {seers[-1]} find different files at {name}. "
        "If each host holds a part of the data, pass data.local=true.",
    )
    opener = _Opener(data, [name for some in found for name in some.passed_over])
    with world.sharing_errors():
        dealt = _dealt(files, views[: world.rank].count(mine), views.count(mine)) if files else []
        if dealt and dealt[0][0] is not files[0]:
            opener.readers(files[0])  # for its layout
        shares = [Share(r, part, of) for file, part, of in dealt for r in opener.readers(file)]
    return shares, opener.passed_over


def _dealt(files: list[InputFile], rank: int, ranks: int) -> list[tuple[InputFile, int, int]]:
    """This rank's (file, part, parts)."""
    if len(files) >= ranks:
        first, stop = (len(files) * n // ranks for n in (rank, rank + 1))
        return [(file, 0, 1) for file in files[first:stop]]
    chosen = [other * len(files) // ranks for other in range(ranks)]
    return [(files[chosen[rank]], rank - chosen.index(chosen[rank]), chosen.count(chosen[rank]))]


@dataclass
class _Opener:
    """The layout is detected once, in the first file, and serves all that it fits."""

    data: Data
    passed_over: list[str]
    _first: Reader | None = None

    def readers(self, file: InputFile) -> list[Reader]:
        head = file.head()
        if inside := file.members(head):
            self.passed_over += inside.passed_over
            return [reader for member in inside.files for reader in self.readers(member)]
        reader = self._first.for_sibling(file, head) if self._first else None
        reader = reader or reader_of(file, head, self.data)
        self._first = self._first or reader
        return [reader] if reader else []


def _agreed_layouts(shares: list[Share], data: Data, world: Group) -> list[dict[str, Any]]:
    """The distinct layouts of all ranks' files, which must be of one table."""
    mine: dict[str, dict[str, Any]] = {}
    for reader, _, _ in shares:
        columns = reader.columns
        layout = {
            "extras": reader.extras,
            "id_types": reader.id_types,
            "kind": [reader.is_symmetric, reader.is_dynamic],
            "ids": columns and columns.id_names,
            "decimal": reader.decimal,
            "places": f"{columns.width} columns ({columns})" if columns else None,
            "positions": [columns.width, columns.positions] if columns else None,
        }
        mine.setdefault(
            repr(layout), layout | {"name": reader.name, "description": reader.description}
        )
    layouts = [layout for some in world.all_gather(list(mine.values())) for layout in some]

    def require_same(key: str, among: list[dict[str, Any]], says: Any, advice: str) -> None:
        for other in among[1:]:
            if other[key] != among[0][key]:
                first, second = (f"{one['name']} has {says(one)}" for one in (among[0], other))
                raise GrabiError(f"The files disagree: {first}, but {second}. {advice}")

    def known(key: str) -> list[dict[str, Any]]:
        return [layout for layout in layouts if layout[key] is not None]

    alone = "Name only the edges in data.path, such as ratings.csv or log.zip/ratings.csv."
    require_same(
        "extras",
        layouts,
        lambda one: " and ".join(f"{e}s" for e in one["extras"]) or "no values",
        alone,
    )
    require_same("kind", layouts, lambda one: one["description"], alone)
    require_same("ids", known("ids"), lambda one: one["ids"], alone)
    require_same(
        "decimal",
        known("decimal"),
        lambda one: f"'{one['decimal']}' before decimals",
        "Save them alike.",
    )
    if any(layout["ids"] is None for layout in known("positions")) and data.user is None:
        require_same("positions", known("positions"), lambda one: one["places"], alone)
    return layouts


def _undivided_where_quoted(shares: list[Share], world: Group) -> list[Share]:
    """If a quote may hide a line break, the first of a file's ranks reads all of it."""
    with world.sharing_errors():
        mine = [r.name for r, part, parts in shares if parts > 1 and r.spans_lines(part, parts)]
    quoted = {name for some in world.all_gather(mine) for name in some}
    return [
        Share(share.reader, 0, 1) if share.reader.name in quoted else share
        for share in shares
        if share.part == 0 or share.reader.name not in quoted
    ]


def _settle_date_order(shares: list[Share], world: Group) -> None:
    """Any date in a file may show whether days come first. If none does, the other files may."""
    unsure = [s for s in shares if s.reader.clock.has_bare_dates and not s.reader.clock.order]
    with world.sharing_errors():
        for reader, part, parts in unsure:
            reader.clock.listening = True
            next((batch for batch in reader.batches(part, parts) if reader.clock.order), None)
            reader.clock.listening, reader.accepted[:], reader.skipped[:] = False, [], []
    mine = {r.name: r.clock.order for r, _, _ in shares if r.clock.has_bare_dates and r.clock.order}
    orders = {name: order for some in world.all_gather(mine) for name, order in some.items()}
    shared = {*orders.values()}
    for reader, _, _ in unsure:
        reader.clock.order = orders.get(reader.name, min(shared) if len(shared) == 1 else None)


def _fingerprint(files: list[InputFile]) -> str:
    """Hosts' parts of one log may well agree in names and sizes, so some content counts too."""
    digest = hashlib.sha256(repr([file.location.base for file in files]).encode())
    for file in (files[0], files[-1]):
        with InputFile(file.location).stream() as stream:
            size = stream.size()
            digest.update(b"%d" % size + stream.read(1 << 16))
            stream.seek(max(0, size - (1 << 16)))
            digest.update(stream.read())
    return digest.hexdigest()
