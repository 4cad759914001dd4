"""What the readers of all formats share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.config.data import Data
from grabi.data.ids import UNTYPED
from grabi.data.readers.cells import BadRows, Blanks, find_blanks
from grabi.data.readers.inputs import InputFile
from grabi.data.readers.schema import Cells, Sample, Schema

BATCH_ROWS = 1 << 19


class RawRows(NamedTuple):
    """Some rows as the format gives them, before any cell is checked."""

    cells: Cells
    #: Says where a row came from, as in "line 12".
    locate: Callable[[int], str]
    #: How many malformed rows were left out.
    skipped: int = 0


class Share(NamedTuple):
    """One of the `parts` that the ranks divide a file into."""

    reader: "Reader"
    part: int
    parts: int


class Reader(ABC):
    """Reads one file or frame. A format implements `raw_rows`, and the schema does the rest."""

    #: The format and dialect that were detected, in words.
    format: str
    #: How many rows the file says it has, if it says so.
    declared_rows: int | None = None
    #: Whether each row also stands for the edge in the other direction.
    is_symmetric = False
    #: Whether rows add and remove edges.
    is_dynamic = False

    def __init__(self, name: object, data: Data, schema: Schema) -> None:
        self.name, self.data, self.schema = str(name), data, schema
        self.warnings = list(schema.warnings)
        self.blanks: Blanks = {}
        # Counts of rows, batch by batch. They are lists so that threads can append to them.
        self.accepted: list[int] = []
        self.skipped: list[int] = []

    @abstractmethod
    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        """Yield the wanted columns of one part of the table."""

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        """Yield one part of the table, checked and converted."""
        return map(self.convert, self.raw_rows(part, parts))

    @classmethod
    def batches_of(cls, shares: Sequence[Share]) -> Iterator[pa.Table]:
        """Yield the batches of several files of this format. A format may use threads for it."""
        for reader, part, parts in shares:
            yield from reader.batches(part, parts)

    def for_sibling(self, file: InputFile, head: bytes) -> "Reader | None":
        """Return a reader of another file if it has this file's layout, which saves detection."""
        return None

    def spans_lines(self, part: int, parts: int) -> bool:
        """Whether a row in this part may span lines, so that no rank can start mid-file."""
        return False

    @property
    def description(self) -> str:
        """What was detected, for the user to check."""
        return f"{self.format}, {self.schema}" if self.schema.positions else self.format

    @property
    def extras(self) -> tuple[str, ...]:
        return self.schema.extras

    @property
    def id_types(self) -> tuple[str, ...]:
        """The types in which users and items are given back."""
        return UNTYPED, UNTYPED

    def copy_for(self, sample: Sample) -> Self:
        """Copy this reader for the sibling file that `sample` comes from."""
        sibling = copy.copy(self)
        sibling.name, sibling.schema = sample.source, self.schema.for_sibling(sample)
        sibling.warnings, sibling.accepted, sibling.skipped = [], [], []
        return sibling

    def require_plain_rows(self) -> None:
        wanted = self.data.requires_times or self.data.requires_events
        require(not wanted, f"{self.name} has neither times nor kinds of event.")
        require(not self.data.requires_weights, f"{self.name} has no column for data.weight.")

    def bad_row(self, where: str, reason: str) -> GrabiError:
        """Build the error for one bad row."""
        advice = " Fix it, or pass data.bad_rows=skip to leave out and count such rows."
        return GrabiError(
            f"{self.name}, {where}: {reason}.{advice if self.schema.takes_keys else ''}"
        )

    def convert(self, raw: RawRows) -> pa.Table:
        """Turn raw rows into a batch. A bad row is an error, or is skipped and counted."""
        bad_rows, skipped = BadRows(), raw.skipped
        columns = self.schema.convert(raw.cells, bad_rows)
        table = pa.Table.from_arrays(list(columns.values()), list(columns))
        left_out = find_blanks(columns, self.blanks, bad_rows) if self.blanks else None
        if bad_rows.mask is not None and self.data.bad_rows == "error":
            raise self.bad_row(raw.locate(bad_rows.first), bad_rows.reason)
        if left_out is not None and left_out.any():
            bad_rows.add(left_out, str)
            self.warnings.append("Left out the rows with the id NA, which stands for a blank.")
        if bad_rows.mask is not None:
            skipped += int(bad_rows.mask.sum())
            table = table.filter(np.logical_not(bad_rows.mask))
        if skipped:
            self.skipped.append(skipped)
        self.accepted.append(len(table))
        return table
