"""The schema of a log: users, items, and perhaps values, times and kinds of event."""

import copy
from collections.abc import Sequence
from typing import Self

import pyarrow as pa

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data.ids import text_of
from grabi.data.readers.cells import BadRows, parse_events, parse_ids, parse_values
from grabi.data.readers.columns import Columns
from grabi.data.readers.dates import TimeParser
from grabi.data.readers.dialect import decimal_mark
from grabi.data.readers.names import ID_ROLES
from grabi.data.readers.schema import Cells, Sample, Schema

_DECIMAL_MARKS = {"comma": ",", "dot": "."}


class LogSchema(Schema):
    """Converts raw columns, labelled by role, to batches of edges.

    A batch has the columns `user` and `item`. It may also have `value` and `weight` (float32),
    `target` (boolean), and `time` (float64 seconds) with its rounding error `tick` (float32).
    """

    def __init__(self, source: str, data: Data, extras: Sequence[str] = ()) -> None:
        self.data, self.extras = data, tuple(extras)
        self.positions, self.warnings = {}, []
        self.decimal = _DECIMAL_MARKS.get(data.decimal or "")
        self.times = TimeParser(source, data.date_order)
        #: None for a format that has no columns, such as adjacency lists.
        self.columns: Columns | None = None
        #: The kinds of event in `data.target` that have occurred so far.
        self.target_kinds: set[str] = set()
        self._constants: dict[str, str] = {}  # the roles that partition keys fill

    @classmethod
    def detect(cls, sample: Sample, data: Data) -> "LogSchema":
        """Find the columns of a table, its decimal mark and the format of its times."""
        columns = Columns(sample, data)
        schema = cls(sample.source, data, [role for role in columns.roles if role not in ID_ROLES])
        schema.columns, schema.positions = columns, columns.positions
        schema._constants = {role: sample.keys[key] for role, key in columns.keys.items()}
        schema.decimal = schema.decimal or schema._decimal_in(sample)
        if "time" in schema.extras:
            schema.times.inspect(columns.time_cells)
        schema.warnings = columns.warnings + schema.times.warnings
        return schema

    def __str__(self) -> str:
        return f"{self.columns}, decimal commas" if self.decimal == "," else str(self.columns)

    def for_sibling(self, sample: Sample) -> Self:
        assert self.columns
        sibling = copy.copy(self)
        sibling._constants = {role: sample.keys[key] for role, key in self.columns.keys.items()}
        times = sample.cells(self.positions["time"]) if "time" in self.positions else []
        sibling.times = self.times.for_sibling(sample.source, times)
        if not self.data.decimal:
            try:
                sibling.decimal = self._decimal_in(sample) or self.decimal
            except GrabiError:
                if not self.decimal:  # otherwise the first file has settled it
                    raise
        return sibling

    def batch_key(self) -> object:
        return self.columns, self.decimal, self.times.is_numeric, self._constants

    def with_partition_keys(self, cells: Cells) -> Cells:
        """Add a constant column for each role that the file's folders hold."""
        for role, cell in self._constants.items():
            cells = cells | {role: pa.repeat(text_of(cell)[0], len(next(iter(cells.values()))))}
        return cells

    def convert(self, cells: Cells, bad_rows: BadRows) -> Cells:
        cells = self.with_partition_keys(cells)
        columns = {role: parse_ids(cells[role], role, bad_rows) for role in ID_ROLES}
        if "value" in cells:
            columns["value"] = parse_values(cells["value"], self.decimal or ".", bad_rows)
        if "time" in cells:
            columns |= self.times.parse(cells["time"], bad_rows)
        if "event" in cells:
            columns |= parse_events(cells["event"], self.data, bad_rows, self.target_kinds)
        return columns

    def _decimal_in(self, sample: Sample) -> str | None:
        if not sample.separator or "value" not in self.extras:
            return None
        column = self.positions.get("value")
        cells = [self._constants["value"]] if column is None else sample.cells(column)
        texts = [cell for cell in cells if isinstance(cell, str)]
        return decimal_mark(sample.source, texts, sample.separator)
