"""What all readers share.

A reader yields *batches*: bounded Arrow tables with the columns `user` and `item`, and perhaps
`value` and `weight` (float32), `target` (boolean), and `time` (float64 seconds) with the `tick`
(float32) that rounding took from it.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.config.data import Data
from grabi.data.ids import UNTYPED, text_of
from grabi.data.readers.cells import Faults, parse_events, parse_ids, parse_values
from grabi.data.readers.columns import Columns
from grabi.data.readers.dates import Clock
from grabi.data.readers.inputs import InputFile

BATCH_ROWS = 1 << 19


class Share(NamedTuple):
    """One of the `parts` that ranks divide a file into."""

    reader: "Reader"
    part: int
    parts: int


class Reader(ABC):
    """One file or frame, of which a rank may read any one of several parts."""

    #: What was detected, for the user to check.
    description: str
    #: Which of `value`, `time` and `event` it has.
    extras: tuple[str, ...] = ()
    id_types = (UNTYPED, UNTYPED)
    columns: Columns | None = None
    #: How many rows the file says it has, if it does.
    promised: int | None = None
    #: Whether each row also stands for its mirror image; whether rows add and remove edges.
    is_symmetric = is_dynamic = False

    def __init__(self, name: object, data: Data, keys: dict[str, str] | None = None) -> None:
        self.name, self.data, self.keys = str(name), data, keys or {}
        self.doubts: list[str] = []  # guesses to warn of
        self.accepted: list[int] = []  # lists, because threads append to them
        self.skipped: list[int] = []
        self.kinds: set[str] = set()  # those of data.target that have occurred
        self.decimal = {"comma": ",", "dot": "."}.get(data.decimal or "")
        self.clock = Clock(self.name, data.date_order)

    @abstractmethod
    def batches(self, part: int, parts: int) -> Iterator[pa.Table]: ...

    @classmethod
    def batches_of(cls, shares: Sequence[Share]) -> Iterator[pa.Table]:
        for reader, part, parts in shares:
            yield from reader.batches(part, parts)

    def for_sibling(self, file: InputFile, head: bytes) -> "Reader | None":
        """A reader of another file, if that has the same layout or goes on from this one."""
        return None

    def spans_lines(self, part: int, parts: int) -> bool:
        """Whether a row in this part may span lines, so that nobody can enter the file midway."""
        return False

    def take_columns(self, columns: Columns) -> None:
        self.columns, self.doubts = columns, [*self.doubts, *columns.doubts]
        self.extras = tuple(role for role in columns.roles if role not in ("user", "item"))
        self.clock.hear(columns.sample("time"))

    def copy_for(self, file: InputFile) -> Self:
        twin = copy.copy(self)
        twin.name, twin.keys, twin.promised = str(file), file.keys, None
        twin.doubts, twin.accepted, twin.skipped = [], [], []
        twin.clock = Clock(twin.name, self.data.date_order, self.clock.has_bare_dates)
        return twin

    def require_plain_rows(self) -> None:
        wanted = self.data.needs_times or self.data.needs_events
        require(self.data.hints or not wanted, f"{self.name} has neither times nor kinds of event.")

    def reject(self, where: str, reason: str) -> GrabiError:
        return GrabiError(
            f"{self.name}, {where}: {reason}. Fix it, or pass data.bad_rows=skip to leave out "
            "and count such rows."
        )

    def batch(self, cells: dict[str, pa.Array], locate: Callable[[int], str]) -> pa.Table:
        """Check and convert raw columns, keyed by role. `locate` says where a row came from."""
        length = len(next(iter(cells.values())))
        for role, key in self.columns.keys.items() if self.columns else ():
            cells[role] = pa.repeat(text_of(self.keys[key])[0], length)
        faults = Faults(length)
        columns = {role: parse_ids(cells[role], role, faults) for role in ("user", "item")}
        if "value" in cells:
            columns["value"] = parse_values(cells["value"], self.decimal or ".", faults)
        if "time" in cells:
            columns |= self.clock.parse(cells["time"], faults)
        if "event" in cells:
            columns |= parse_events(cells["event"], self.data, faults, self.kinds)
        table = pa.Table.from_arrays(list(columns.values()), list(columns))
        if faults.rows is not None:
            if self.data.bad_rows == "error":
                raise self.reject(locate(faults.first), faults.reason)
            self.skipped.append(int(faults.rows.sum()))
            table = table.filter(np.logical_not(faults.rows))
        self.accepted.append(len(table))
        return table
