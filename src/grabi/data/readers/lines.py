"""Read formats in which a line is not simply a row: adjacency lists, matrices and Netflix's."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers.base import RawRows, Reader
from grabi.data.readers.dialect import best_separator, decimal_mark, split
from grabi.data.readers.log_schema import LogSchema
from grabi.data.readers.schema import Cells
from grabi.data.readers.text import Block, TextFile


class _Lines(Reader):
    def __init__(self, file: TextFile, data: Data, extras: Sequence[str] = ()) -> None:
        super().__init__(file, data, LogSchema(str(file), data, extras))
        self.file = file

    def _lines(self, block: Block) -> tuple[pa.Array, np.ndarray]:
        """Return the lines that are neither blank nor comments, and their indices in the block."""
        try:
            whole = pa.array([block.text], pa.large_binary()).cast(pa.large_string())
        except pa.ArrowInvalid:
            raise self.file.encoding_error() from None
        lines = pc.ascii_trim_whitespace(
            pc.split_pattern(whole, self.file.newline.decode()).flatten()
        )
        indices = np.flatnonzero(pc.match_substring_regex(lines, "^[^#]"))
        return lines.take(indices), indices

    def _rows(self, cells: Cells, block: Block, indices: Any, skipped: int = 0) -> RawRows:
        """Bundle the cells with `indices`, which has each row's line within the block."""
        return RawRows(
            cells, lambda row: f"line {self.file.line_of(block) + indices[row]}", skipped
        )


class Adjacency(_Lines):
    """Reads lines of the form `user item item ...`."""

    format = "adjacency lists, a user and its items on each line"

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        self.require_plain_rows()
        for block in self.file.blocks(part, parts):
            lines, indices = self._lines(block)
            words = pc.split_pattern_regex(
                pc.ascii_rtrim(lines, ",; "), r"[ \t]*[,;][ \t]*|:?[ \t]+"
            )
            items = pc.list_slice(words, 1)
            rows = pc.list_parent_indices(items).to_numpy()
            cells = {"user": pc.list_element(words, 0).take(rows), "item": items.flatten()}
            yield self._rows(cells, block, indices[rows])


class Netflix(_Lines):
    """Reads `item:` on a line of its own, and then `user,rating,date` for each of its edges."""

    format = "the Netflix Prize layout"

    def __init__(self, file: TextFile, data: Data) -> None:
        first = next((line for line in file.head if line.strip() and ":" not in line), "")
        fields = first.split(",")  # the probe and qualifying sets have no ratings
        rated = len(fields) > 1 and fields[1].count("-") < 2 and not data.ignores_values
        has = {"value": rated, "time": data.needs_times}
        super().__init__(file, data, [role for role in has if has[role]])
        require(not data.needs_events, f"{file} has no kinds of event.")
        require(not data.requires_weights, f"{file} has no column for data.weight.")

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        item = pa.nulls(1, pa.large_string())
        for block in () if part else self.file.blocks():  # a line depends on those before it
            lines, indices = self._lines(block)
            heads = np.asarray(pc.ends_with(lines, ":"))
            items = pa.concat_arrays([item, pc.ascii_rtrim(lines.filter(heads), ":")])
            item = items[-1:]
            fields = pc.extract_regex(
                lines.filter(~heads), "^(?P<user>[^,]*),?(?P<value>[^,]*),?(?P<time>.*)$"
            )
            roles = ["user", *self.extras]
            cells = {role: pc.ascii_trim_whitespace(fields.field(role)) for role in roles}
            yield self._rows(
                cells | {"item": items.take(heads.cumsum()[~heads])}, block, indices[~heads]
            )


class Matrix(_Lines):
    """Reads a header of items, and a row for each user. A blank or a 0 is no edge."""

    format = "a matrix, with a row for each user and a column for each item"

    def __init__(self, file: TextFile, data: Data) -> None:
        super().__init__(file, data, [] if data.ignores_values else ["value"])
        self.separator = data.separator_text or best_separator(file.head)
        rows = list(split(file.head, self.separator))
        require(len(rows) > 1, f"{file} holds no edges.")
        self.skip, self.width = rows[1][0], len(rows[1][1])
        self.items = rows[0][1][1 - self.width :]
        require(len(self.items) == self.width - 1, f"The header of {file} names too few items.")
        cells = [cell for _, row in rows[1:20] for cell in row[1:]]
        self.schema.decimal = self.schema.decimal or decimal_mark(self.name, cells, self.separator)

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        self.require_plain_rows()
        for block in self.file.blocks(part, parts, self.skip):
            edges, skipped = [], 0
            for index, row in split(self.file.decode(block.text).splitlines(), self.separator):
                if len(row) == self.width:
                    cells = zip(self.items, row[1:], strict=True)
                    edges += [(index, row[0], *pair) for pair in cells if pair[1].strip("0.,")]
                elif self.data.bad_rows == "skip":
                    skipped += 1
                else:
                    where = f"line {self.file.line_of(block) + index}"
                    raise self.bad_row(where, f"{len(row)} fields, not {self.width}")
            indices, *columns = zip(*edges, strict=True) if edges else [()] * 4
            named = zip(("user", "item", *self.extras), map(ids.text_of, columns), strict=False)
            yield self._rows(dict(named), block, indices, skipped)
