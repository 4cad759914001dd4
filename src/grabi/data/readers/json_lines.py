"""Read JSON Lines: one JSON object on each line."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.json

from grabi.base.errors import require
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers.base import RawRows, Reader
from grabi.data.readers.cells import excerpt
from grabi.data.readers.names import ID_ROLES
from grabi.data.readers.schema import DetectSchema, Sample
from grabi.data.readers.side_frames import as_cell_text
from grabi.data.readers.text import Block, TextFile

_TEXT = pa.large_string()
_NUMBERS = ("value", "weight")


class JsonLines(Reader):
    """Arrow parses the blocks whose keys and types match the first lines. Python does the rest."""

    def __init__(self, file: TextFile, data: Data, detect: DetectSchema) -> None:
        records = [record for record in map(_parse_object, file.head) if record is not None]
        by_column = len(records) == 1 and all(
            isinstance(cell, dict | list) for cell in records[0].values()
        )
        require(
            records and not by_column,
            f"{file}, line 1: this is not JSON Lines, which has one {{...}} row on each line. "
            'pandas writes that with to_json(orient="records", lines=True).',
        )
        self._spellings: dict[str, str] = {}  # keys may differ in case from line to line
        for name in (name for record in records for name in record):
            self._spellings.setdefault(name.casefold(), name)
        names, rows = list(self._spellings.values()), list(map(_casefolded, records))
        columns = [[row.get(key) for row in rows] for key in self._spellings]
        keys = file.file.keys
        sample = Sample(str(file), names, len(names), len(rows), columns.__getitem__, keys, ",")
        super().__init__(file, data, detect(sample, data))
        self.file, self.format = file, f"{file.encoding_name} JSON Lines"
        self._fields = {
            label: pa.field(names[n], _arrow_type(label, columns[n]))
            for label, n in self.schema.positions.items()
        }
        self._allows_nulls = self.schema.is_lenient and len(self._fields) == len(names)

    @property
    def id_types(self) -> tuple[str, ...]:
        fields = map(self._fields.get, ID_ROLES)
        return tuple("string" if f is not None and f.type == _TEXT else ids.UNTYPED for f in fields)

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        for block in self.file.blocks(part, parts):
            yield self._parse_with_arrow(block) or self._parse_lines(block)

    def _parse_with_arrow(self, block: Block) -> RawRows | None:
        # A key in another case must not pass for a null. Where nulls are allowed, Arrow must
        # refuse that key as unknown. Elsewhere any null is left to `_parse_lines`.
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(block.text),
                pyarrow.json.ReadOptions(block_size=len(block.text) // 4 + (1 << 16)),
                pyarrow.json.ParseOptions(
                    pa.schema(self._fields.values()),
                    unexpected_field_behavior="error" if self._allows_nulls else "ignore",
                ),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        if not self._allows_nulls and any(column.null_count for column in table.columns):
            return None
        cells = dict(zip(self._fields, map(ids.ordinary, table.columns), strict=True))
        return RawRows(cells, lambda row: self._line(block, _filled_lines(block)[row][0]))

    def _parse_lines(self, block: Block) -> RawRows:
        lines, records = _filled_lines(block), {}
        for index, line in lines:
            if (record := _parse_object(self.file.decode(line))) is not None:
                records[index] = _casefolded(record)
            elif self.data.bad_rows == "error":
                raise self.bad_row(self._line(block, index), "this is not a JSON object")
        if self._allows_nulls:
            for key in sorted(set().union(*records.values()) - {*self._spellings})[:1]:
                self.warnings.append(
                    f"Left out the key {excerpt(key)} of {self.file}, as its first 1,000 lines "
                    "do not have it."
                )
        cells = {
            label: self._column(label, [row.get(field.name.casefold()) for row in records.values()])
            for label, field in self._fields.items()
        }
        indices = list(records)
        return RawRows(
            cells, lambda row: self._line(block, indices[row]), len(lines) - len(records)
        )

    def _column(self, label: str, cells: list[Any]) -> pa.Array:
        """Convert cells of mixed types to text. Lists stay lists, where the schema allows them."""
        may_nest = self._allows_nulls and label not in ID_ROLES
        if not (may_nest and any(isinstance(cell, list | dict) for cell in cells)):
            return pa.array([self._as_text(label, cell) for cell in cells], _TEXT)
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError, UnicodeError):
            return as_cell_text(cells)

    def _as_text(self, label: str, cell: Any) -> str | None:
        if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
            return str(int(cell))
        if isinstance(cell, float) and label not in ID_ROLES:
            return str(cell).replace(".", (label in _NUMBERS and self.schema.decimal) or ".")
        if isinstance(cell, bool) and label not in ID_ROLES:
            return str(cell).lower()
        if isinstance(cell, str | int):
            return str(cell).encode(errors="backslashreplace").decode()
        return None

    def _line(self, block: Block, index: int) -> str:
        return f"line {self.file.line_of(block) + index}"


def _arrow_type(label: str, cells: list[Any]) -> pa.DataType:
    """Choose a column's type from its first cells. Arrow's own guess would turn text into dates."""
    if all(isinstance(cell, str | None) for cell in cells):
        return _TEXT
    if label in _NUMBERS:
        return pa.float64()
    if label not in ID_ROLES:
        with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(cells).type
    return pa.int64()


def _filled_lines(block: Block) -> list[tuple[int, bytes]]:
    lines = enumerate(block.text.splitlines())
    return [(index, line) for index, line in lines if line.strip(b" \t\x1a")]


def _parse_object(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _casefolded(record: dict[str, Any]) -> dict[str, Any]:
    return {name.casefold(): cell for name, cell in record.items()}
