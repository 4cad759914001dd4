"""Formats in which a line is not simply a row: adjacency lists, matrices, and Netflix's layout."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers.base import Reader
from grabi.data.readers.dialect import best_separator, decimal_mark, split
from grabi.data.readers.text import Block, TextFile


class _Lines(Reader):
    def __init__(self, file: TextFile, data: Data) -> None:
        super().__init__(file, data)
        self.file = file

    def _lines(self, block: Block) -> tuple[pa.Array, np.ndarray]:
        """The lines that are neither blank nor comments, and their places in the block."""
        try:
            whole = pa.array([block.text], pa.large_binary()).cast(pa.large_string())
        except pa.ArrowInvalid:
            raise self.file.misencoded() from None
        lines = pc.ascii_trim_whitespace(
            pc.split_pattern(whole, self.file.newline.decode()).flatten()
        )
        places = np.flatnonzero(pc.match_substring_regex(lines, "^[^#]"))
        return lines.take(places), places

    def _batch(self, cells: dict[str, pa.Array], block: Block, places: np.ndarray) -> pa.Table:
        return self.batch(cells, lambda row: f"line {self.file.line_of(block) + places[row]}")


class Adjacency(_Lines):
    """`user item item ...`"""

    description = "adjacency lists, a user and its items on each line"

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        self.require_plain_rows()
        for block in self.file.blocks(part, parts):
            lines, places = self._lines(block)
            words = pc.split_pattern_regex(
                pc.ascii_rtrim(lines, ",; "), r"[ \t]*[,;][ \t]*|:?[ \t]+"
            )
            items = pc.list_slice(words, 1)
            rows = pc.list_parent_indices(items).to_numpy()
            cells = {"user": pc.list_element(words, 0).take(rows), "item": items.flatten()}
            yield self._batch(cells, block, places[rows])


class Netflix(_Lines):
    """`item:` on a line of its own, and then `user,rating,date` for each of its edges."""

    description = "the Netflix Prize layout"

    def __init__(self, file: TextFile, data: Data) -> None:
        super().__init__(file, data)
        first = next((line for line in file.head if line.strip() and ":" not in line), "")
        fields = first.split(",")  # the probe and qualifying sets have no ratings
        rated = len(fields) > 1 and fields[1].count("-") < 2 and not data.ignores_values
        self.extras = ("value",) * rated + ("time",) * data.needs_times
        require(not data.needs_events, f"{file} has no kinds of event.")

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        item = pa.nulls(1, pa.large_string())
        for block in () if part else self.file.blocks():  # a line depends on those before it
            lines, places = self._lines(block)
            heads = np.asarray(pc.ends_with(lines, ":"))
            items = pa.concat_arrays([item, pc.ascii_rtrim(lines.filter(heads), ":")])
            item = items[-1:]
            fields = pc.extract_regex(
                lines.filter(~heads), "^(?P<user>[^,]*),?(?P<value>[^,]*),?(?P<time>.*)$"
            )
            roles = ["user", *self.extras]
            cells = {role: pc.ascii_trim_whitespace(fields.field(role)) for role in roles}
            yield self._batch(
                cells | {"item": items.take(heads.cumsum()[~heads])}, block, places[~heads]
            )


class Matrix(_Lines):
    """A header of items, and a row for each user. A blank or a 0 is no edge."""

    description = "a matrix, with a row for each user and a column for each item"

    def __init__(self, file: TextFile, data: Data) -> None:
        super().__init__(file, data)
        self.separator = data.separator_text or best_separator(file.head)
        rows = list(split(file.head, self.separator))
        require(len(rows) > 1, f"{file} holds no edges.")
        self.skip, self.width = rows[1][0], len(rows[1][1])
        self.items = rows[0][1][1 - self.width :]
        require(len(self.items) == self.width - 1, f"The header of {file} names too few items.")
        cells = [cell for _, row in rows[1:20] for cell in row[1:]]
        self.decimal = self.decimal or decimal_mark(self.name, cells, self.separator)
        self.extras = ("value",) * (not data.ignores_values)

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        self.require_plain_rows()
        for block in self.file.blocks(part, parts, self.skip):
            edges = []
            for place, row in split(self._decoded(block).splitlines(), self.separator):
                if len(row) == self.width:
                    cells = zip(self.items, row[1:], strict=True)
                    edges += [(place, row[0], *pair) for pair in cells if pair[1].strip("0.,")]
                elif self.data.bad_rows == "skip":
                    self.skipped.append(1)
                else:
                    where = f"line {self.file.line_of(block) + place}"
                    raise self.reject(where, f"{len(row)} fields, not {self.width}")
            if edges:
                places, *columns = zip(*edges, strict=True)
                named = zip(("user", "item", *self.extras), map(ids.text_of, columns), strict=False)
                yield self._batch(dict(named), block, np.array(places))

    def _decoded(self, block: Block) -> str:
        try:
            return block.text.decode()
        except UnicodeError:
            raise self.file.misencoded() from None
