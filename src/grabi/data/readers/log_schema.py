"""The schema of a log: users, items, and perhaps values, times and kinds of event."""

import copy
from collections.abc import Sequence
from typing import Self

import pyarrow as pa

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data.ids import as_text, from_numpy, text_of, to_numpy
from grabi.data.readers.cells import BadRows, excerpt, parse_events, parse_ids, parse_values
from grabi.data.readers.columns import Columns
from grabi.data.readers.dates import TimeParser
from grabi.data.readers.dialect import decimal_mark
from grabi.data.readers.names import AGAINST, ID_ROLES, normalize_name
from grabi.data.readers.schema import Cells, Sample, Schema

_DECIMAL_MARKS = {"comma": ",", "dot": "."}


class LogSchema(Schema):
    """Converts raw columns, labelled by role, to batches of edges.

    A batch has the columns `user` and `item`. It may also have `value` and `weight` (float32),
    `target` (boolean), and `time` (float64 seconds) with its rounding error `tick` (float32).
    """

    def __init__(self, source: str, data: Data, extras: Sequence[str] = ()) -> None:
        self.source, self.data, self.extras = source, data, tuple(extras)
        self.positions, self.warnings = {}, []
        self.decimal = _DECIMAL_MARKS.get(data.decimal or "")
        self.times = TimeParser(source, data)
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
        times = [sibling._constants["time"]] if "time" in sibling._constants else times
        sibling.times = self.times.for_sibling(sample.source, times)
        if not self.data.decimal:
            try:
                sibling.decimal = self._decimal_in(sample) or self.decimal
            except GrabiError:
                if not self.decimal:  # otherwise the first file has settled it
                    raise
        return sibling

    def batch_key(self) -> object:
        return self.columns, self.decimal, self.times.format, self._constants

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
            self._check_ratings(columns["value"], bad_rows)
        if "time" in cells:
            columns |= self.times.parse(cells["time"], bad_rows)
        if "event" in cells:
            self._check_kinds(cells["event"])
            columns |= parse_events(cells["event"], self.data, bad_rows, self.target_kinds)
        if "weight" in cells:
            columns["weight"] = self._weights(cells["weight"], columns.get("weight"), bad_rows)
        return columns

    def _check_ratings(self, values: pa.Array, bad_rows: BadRows) -> None:
        if limits := self.data.rating_limits:
            numbers, (low, high) = (
                to_numpy(values.fill_null(0) if values.null_count else values),
                self.data.scale,
            )
            bad_rows.add(
                (numbers < limits[0]) | (numbers > limits[1]),
                lambda row: (
                    f"the rating {numbers[row]:g} is far outside the scale of {low:g} to {high:g} "
                    "(see data.scale and data.value_kind)"
                ),
            )

    def _check_kinds(self, events: pa.Array) -> None:
        """Without weights, an event such as a dislike would count for its item."""
        kinds = [] if self.data.weights else as_text(events).unique().drop_null().to_pylist()
        for kind in sorted(kind for kind in kinds if AGAINST.fullmatch(normalize_name(kind))):
            others = "".join(f"{other}:1," for other in sorted({*kinds} - {kind})[:5])
            raise GrabiError(
                f"{self.source} has {excerpt(kind)} events, which speak against an item. "
                f"Give each kind a weight, as in 'data.weights={{{others[:200]}{kind}:-1}}'."
            )

    def _weights(self, cells: pa.Array, by_kind: pa.Array | None, bad_rows: BadRows) -> pa.Array:
        own = to_numpy(parse_values(cells, self.decimal or ".", bad_rows, "weight").fill_null(0))
        bad_rows.add(own < 0, lambda row: f"the weight {own[row]:g} is negative")
        return from_numpy(own if by_kind is None else own * to_numpy(by_kind))

    def _decimal_in(self, sample: Sample) -> str | None:
        if not sample.separator:
            return None
        cells: list[object] = []
        for role in (role for role in ("value", "weight") if role in self.extras):
            column = self.positions.get(role)
            cells += [self._constants[role]] if column is None else sample.cells(column)
        texts = [cell for cell in cells if isinstance(cell, str)]
        return decimal_mark(sample.source, texts, sample.separator)
