"""One JSON object per line."""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.json

from grabi.base.errors import require
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers.base import Reader
from grabi.data.readers.columns import Columns
from grabi.data.readers.dialect import decimal_mark
from grabi.data.readers.text import Block, TextFile


class JsonLines(Reader):
    def __init__(self, file: TextFile, data: Data) -> None:
        super().__init__(file, data, file.file.keys)
        self.file = file
        records = [record for record in map(_record, file.head) if record is not None]
        by_column = len(records) == 1 and all(
            isinstance(cell, dict | list) for cell in records[0].values()
        )
        require(
            records and not by_column,
            f"{file}, line 1: this is not JSON Lines, which has one {{...}} row on each line. "
            'pandas writes that with to_json(orient="records", lines=True).',
        )
        names = list(
            {name.casefold(): name for record in reversed(records) for name in record}.values()
        )
        samples = [[_folded(record).get(name.casefold()) for record in records] for name in names]
        self.take_columns(columns := Columns(self.name, names, samples, data, self.keys))
        roles = columns.positions
        self.fields = {role: names[column] for role, column in roles.items()}
        self.description = f"{file.encoding.replace('ascii', 'utf-8')} JSON Lines, {columns}"

        texts = {
            role: all(isinstance(cell, str) for cell in samples[column])
            for role, column in roles.items()
        }
        user, item = ("string" if texts.get(role) else ids.UNTYPED for role in ("user", "item"))
        self.id_types = user, item
        number = {"value": "float64"}
        self.schema = pa.schema(
            {self.fields[r]: "string" if texts[r] else number.get(r, "int64") for r in roles}
        )
        if "value" in roles and not data.decimal:
            cells = [cell for cell in samples[roles["value"]] if isinstance(cell, str)]
            self.decimal = decimal_mark(self.name, cells, separator=",")

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        for block in self.file.blocks(part, parts):
            yield self._quickly(block) or self._line_by_line(block)

    def _quickly(self, block: Block) -> pa.Table | None:
        """None unless every line has the keys and the types of the first lines."""
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(block.text),
                pyarrow.json.ReadOptions(block_size=len(block.text) // 4 + (1 << 16)),
                pyarrow.json.ParseOptions(self.schema, unexpected_field_behavior="ignore"),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        if any(column.null_count for column in table.columns):
            return None
        cells = {role: ids.contiguous(table[key]) for role, key in self.fields.items()}
        return self.batch(cells, lambda row: self._line(block, _filled(block)[row][0]))

    def _line_by_line(self, block: Block) -> pa.Table:
        places, records = [], []
        for place, line in _filled(block):
            try:
                record = _record(line.decode())
            except UnicodeError:
                raise self.file.misencoded() from None
            if record is not None:
                places.append(place)
                records.append(_folded(record))
            elif self.data.bad_rows == "error":
                raise self.reject(self._line(block, place), "this is not a JSON object")
            else:
                self.skipped.append(1)
        cells = {
            role: pa.array(
                [self._text(role, record.get(key.casefold())) for record in records],
                pa.large_string(),
            )
            for role, key in self.fields.items()
        }
        return self.batch(cells, lambda row: self._line(block, places[row]))

    def _text(self, role: str, cell: Any) -> str | None:
        if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
            return str(int(cell))
        if isinstance(cell, float) and role in ("value", "time"):
            return str(cell).replace(".", self.decimal or "." if role == "value" else ".")
        return (
            str(cell).encode(errors="backslashreplace").decode()
            if type(cell) in (str, int, bool)
            else None
        )

    def _line(self, block: Block, place: int) -> str:
        return f"line {self.file.line_of(block) + place}"


def _filled(block: Block) -> list[tuple[int, bytes]]:
    return [
        (place, line)
        for place, line in enumerate(block.text.splitlines())
        if line.strip(b" \t\x1a")
    ]


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _folded(record: dict[str, Any]) -> dict[str, Any]:
    return {name.casefold(): cell for name, cell in record.items()}
