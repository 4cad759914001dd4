"""Open a log: divide its files among the ranks, and check that they form one table."""

import hashlib
import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias, cast

import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.text import public
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data.ids import UNTYPED
from grabi.data.readers.base import Reader, Share
from grabi.data.readers.formats import Opener, open_text_log
from grabi.data.readers.inputs import InputFile, find_files
from grabi.data.readers.log_schema import LogSchema
from grabi.data.readers.tables import Frame, as_table
from grabi.data.readers.time_formats import TimeFormat, settle_times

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
    declared_rows: int | None = None  # rows, where the files state their number
    times: TimeFormat = field(default_factory=TimeFormat)
    is_symmetric: bool = False
    is_dynamic: bool = False

    def batches(self) -> Iterator[pa.Table]:
        for kind, shares in itertools.groupby(self.shares, lambda share: type(share.reader)):
            for batch in filter(len, kind.batches_of(list(shares))):
                yield batch
                if self.is_symmetric:
                    mirrored = batch.filter(pc.not_equal(batch["user"], batch["item"]))
                    yield from filter(
                        len, [mirrored.rename_columns({"user": "item", "item": "user"})]
                    )

    @property
    def accepted(self) -> int:
        return sum(sum(share.reader.accepted) for share in self.shares)

    @property
    def skipped(self) -> int:
        return sum(sum(share.reader.skipped) for share in self.shares)

    @property
    def value_name(self) -> str:
        """The name of the column of values in this rank's first file, if it has one."""
        columns = _schema(self.shares[0].reader).columns if self.shares else None
        return columns.value_name if columns else ""

    def batch_columns(self, data: Data) -> list[str]:
        """The columns that its batches have beside the ids."""
        events = "event" in self.extras
        present = {
            "value": "value" in self.extras,
            "weight": "weight" in self.extras or (events and data.weights),
            "target": events and data.target,
            "time": "time" in self.extras,
        }
        return [column for column in present if present[column]]

    @property
    def target_kinds(self) -> set[str]:
        """The kinds of event in `data.target` that this rank has read."""
        return {kind for share in self.shares for kind in _schema(share.reader).target_kinds}

    @property
    def warnings(self) -> list[str]:
        """The first few warnings. Some arise only as the rows are read."""
        return list(dict.fromkeys(w for share in self.shares for w in share.reader.warnings))[:5]


def as_input(data: Any) -> Input:
    """Convert what a caller of the Python API gave as edges to paths or an Arrow table."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    if isinstance(data, list | tuple) and all(isinstance(one, str | os.PathLike) for one in data):
        require(data, "The list of paths is empty.")
        return tuple(map(os.fspath, data))
    return as_table(data)


def open_source(source: Input, data: Data, world: Group) -> Source:
    """Detect the layout of a log, and pick this rank's shares of it. All ranks must call it."""
    if isinstance(source, pa.Table):
        return _open_frame(source, data, world)
    paths = (source,) if isinstance(source, str) else source
    name = ", ".join(map(public, paths[:3]))
    shares, ignored = _shares_of_files(paths, name, data, world)
    layouts = _agreed_layouts(shares, data, world)
    if not layouts:
        return Source(name, shares, name)
    shares = _unsplit_quoted_files(shares, world)
    times = settle_times(shares, world) if "time" in layouts[0]["extras"] else TimeFormat()

    whole = [reader for reader, part, _ in shares if part == 0]
    counts = [reader.declared_rows for reader in whole]
    tally = [len(whole), sum(filter(None, counts)), counts.count(None)]
    files, declared_rows, undeclared = world.all_sum(tally).tolist()
    all_ignored = sorted({name for some in world.all_gather(ignored[:50]) for name in some})
    first = layouts[0]
    others = f" and {files - 1:,} more files" if files > 1 else ""
    description = f"{first['name']}{others}: {first['description']}"
    if all_ignored:
        description += f". Passed over {len(all_ignored)}, such as {all_ignored[0]}"
    id_types = [
        kinds[0] if len(set(kinds)) == 1 else UNTYPED
        for kinds in zip(*(layout["id_types"] for layout in layouts), strict=True)
    ]
    declared_rows = None if undeclared else declared_rows
    return Source(
        name, shares, description, first["extras"], id_types, declared_rows, times, *first["kind"]
    )


def _open_frame(table: pa.Table, data: Data, world: Group) -> Source:
    """Every rank has the whole table, so they find the same layout without talking."""
    if not len(table):
        return Source("the data", [], "the data")
    frame = Frame(table, data)
    shares = [Share(frame, world.rank, world.size)]
    times = settle_times(shares, world) if "time" in frame.extras else TimeFormat()
    description = f"{frame.name}: {frame.description}"
    return Source(frame.name, shares, description, [*frame.extras], [*frame.id_types], times=times)


def _shares_of_files(
    paths: tuple[str, ...], name: str, data: Data, world: Group
) -> tuple[list[Share], list[str]]:
    """Return this rank's shares, and the names of ignored files.

    Files are divided among the ranks that see the same ones. A rank may see none.
    """
    with world.sharing_errors():
        found = [find_files(path) for path in paths]
        files = [file for some in found for file in some.files]
        mine = _fingerprint(files) if files and world.size > 1 else bool(files)
    for path, count in zip(paths, world.all_sum([len(f.files) for f in found]), strict=True):
        require(count, f"No file matches {public(path)}.")
    views = world.all_gather(mine)
    viewers = [views.index(view) for view in dict.fromkeys(filter(None, views))]
    require(
        data.local or len(viewers) == 1,
        f"Ranks {viewers[0]} and {viewers[-1]} find different files at {name}. "
        "If each host holds a part of the data, pass data.local=true.",
    )
    opener = Opener(data, LogSchema.detect, open_text_log)
    with world.sharing_errors():
        assigned = (
            _assign_files(files, views[: world.rank].count(mine), views.count(mine))
            if files
            else []
        )
        if assigned and assigned[0][0] is not files[0]:
            opener.readers(files[0])  # so that every rank detects the layout in the same file
        shares = [Share(r, part, of) for file, part, of in assigned for r in opener.readers(file)]
    return shares, [name for some in found for name in some.ignored] + opener.ignored


def _assign_files(
    files: list[InputFile], rank: int, ranks: int
) -> list[tuple[InputFile, int, int]]:
    """Return the (file, part, parts) that a rank reads: whole files, or a part of one."""
    if len(files) >= ranks:
        first, stop = (len(files) * n // ranks for n in (rank, rank + 1))
        return [(file, 0, 1) for file in files[first:stop]]
    chosen = [other * len(files) // ranks for other in range(ranks)]
    return [(files[chosen[rank]], rank - chosen.index(chosen[rank]), chosen.count(chosen[rank]))]


def _agreed_layouts(shares: list[Share], data: Data, world: Group) -> list[dict[str, Any]]:
    """Return the distinct layouts of all ranks' files, and check that they agree."""
    mine: dict[str, dict[str, Any]] = {}
    for reader, _, _ in shares:
        columns = _schema(reader).columns
        layout = {
            "extras": reader.extras,
            "id_types": reader.id_types,
            "kind": [reader.is_symmetric, reader.is_dynamic],
            "ids": columns and columns.id_names,
            "decimal": reader.schema.decimal,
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

    advice_on_paths = (
        "Name only the edges in data.path, such as ratings.csv or log.zip/ratings.csv."
    )
    require_same(
        "extras",
        layouts,
        lambda one: " and ".join(f"{e}s" for e in one["extras"]) or "no values",
        advice_on_paths,
    )
    require_same("kind", layouts, lambda one: one["description"], advice_on_paths)
    require_same("ids", known("ids"), lambda one: one["ids"], advice_on_paths)
    require_same(
        "decimal",
        known("decimal"),
        lambda one: f"'{one['decimal']}' before decimals",
        "Save them alike.",
    )
    if any(layout["ids"] is None for layout in known("positions")) and data.user is None:
        require_same("positions", known("positions"), lambda one: one["places"], advice_on_paths)
    return layouts


def _unsplit_quoted_files(shares: list[Share], world: Group) -> list[Share]:
    """Give a whole file to its first rank if a quoted field in it may span lines."""
    with world.sharing_errors():
        mine = [r.name for r, part, parts in shares if parts > 1 and r.spans_lines(part, parts)]
    quoted = {name for some in world.all_gather(mine) for name in some}
    return [
        Share(share.reader, 0, 1) if share.reader.name in quoted else share
        for share in shares
        if share.part == 0 or share.reader.name not in quoted
    ]


def _schema(reader: Reader) -> LogSchema:
    return cast(LogSchema, reader.schema)


def _fingerprint(files: list[InputFile]) -> str:
    """Hash the files' names and some content. Hosts' own parts may share names and sizes."""
    digest = hashlib.sha256(repr([file.location.base for file in files]).encode())
    for file in (files[0], files[-1]):
        with InputFile(file.location).stream() as stream:
            size = stream.size()
            digest.update(b"%d" % size + stream.read(1 << 16))
            stream.seek(max(0, size - (1 << 16)))
            digest.update(stream.read())
    return digest.hexdigest()
