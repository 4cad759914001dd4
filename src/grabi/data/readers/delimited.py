"""CSV and its relatives."""

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers import columns
from grabi.data.readers.base import Reader
from grabi.data.readers.dialect import SPACES, Dialect, decimal_mark, split
from grabi.data.readers.text import Block, TextFile
from grabi.native import threads
from grabi.native.jit import jit

_UNIT = "\x1f"  # stands in for separators that Arrow's parser cannot express


class Delimited(Reader):
    def __init__(self, file: TextFile, dialect: Dialect, data: Data, kind: str = "text") -> None:
        super().__init__(file, data)
        self.file, self.dialect = file, dialect
        samples = [[row[column] for row in dialect.rows] for column in range(dialect.width)]
        self.roles = columns.choose(self.name, dialect.names, samples, data)
        self.has_values = "value" in self.roles
        self.doubts = columns.doubts(self.roles, dialect.names, data)
        if file.encoding == "cp1252" and not data.encoding:
            self.doubts.append(
                f"{file} is not UTF-8, and was taken for Windows-1252. See data.encoding."
            )
        self.names = columns.id_names(self.roles, dialect.names)
        if self.has_values and not data.decimal:
            self.decimal = decimal_mark(self.name, samples[self.roles["value"]], dialect.separator)
        self.simple = len(dialect.separator.encode()) == 1 and dialect.separator != SPACES
        self.description = (
            f"{file.encoding} {kind}, {dialect}, {columns.describe(self.roles, dialect.names)}"
            + ", decimal commas" * (self.decimal == ",")
        )

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        blocks = self.file.blocks(part, parts, self.dialect.skip, quoted=self.simple)
        while some := list(itertools.islice(blocks, threads.count())):
            yield from threads.each(self._convert, some)

    def _convert(self, block: Block) -> pa.Table:
        text = self._normalized(block.text)
        try:
            cells = self._parse(text)
            ragged = 0
        except pa.ArrowInvalid:
            cells, ragged = self._parse_ragged(text)
        if ragged and self.data.bad_rows == "error":
            line, row = next(
                ((n, row) for n, row in self._rows(block) if len(row) != self.dialect.width),
                (self.file.line_at(block.offset), []),
            )
            raise self.reject(f"line {line}", f"{len(row)} fields, not {self.dialect.width}")
        self.skipped.append(ragged)

        if b" " in text or (b"\t" in text and self.dialect.separator != "\t"):
            cells = {role: _trimmed(column) for role, column in cells.items()}
        cells = self._without_filler(cells)
        return self.batch(cells, lambda row: self._locate(block, row))

    def _normalized(self, text: bytes) -> bytes:
        if self.simple:
            return text
        if self.dialect.separator == SPACES:
            return _collapse_spaces(np.frombuffer(text, np.uint8), ord(_UNIT)).tobytes()
        return text.replace(self.dialect.separator.encode(), _UNIT.encode())

    def _parse(self, text: bytes, handler: object = None) -> dict[str, pa.Array]:
        wanted = [str(column) for column in self.roles.values()]
        table = csv.read_csv(
            pa.BufferReader(text or b"\n"),
            csv.ReadOptions(
                column_names=[str(column) for column in range(self.dialect.width)],
                block_size=len(text) + 2,
                use_threads=False,
            ),
            csv.ParseOptions(
                delimiter=self.dialect.separator if self.simple else _UNIT,
                quote_char='"' if self.simple else False,
                invalid_row_handler=handler,
            ),
            csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
            ),
        )
        return {role: ids.contiguous(table[str(column)]) for role, column in self.roles.items()}

    def _parse_ragged(self, text: bytes) -> tuple[dict[str, pa.Array], int]:
        """The rows of the right width, and how many others there are that are not blank."""
        ragged = 0

        def count(row: csv.InvalidRow) -> str:
            nonlocal ragged
            ragged += bool(row.text.strip(f' \t"\x1a{_UNIT}{self.dialect.separator}'))
            return "skip"

        try:
            text.decode()
        except UnicodeError:
            raise self.file.misencoded() from None
        return self._parse(text, count), ragged

    def _without_filler(self, cells: dict[str, pa.Array]) -> dict[str, pa.Array]:
        """Drop the rows of empty cells that spreadsheets leave, and repeats of the header."""
        for filler in self._fillers():
            matches = (pc.equal(cells[role], cell) for role, cell in filler.items())
            rows = next(matches)
            if rows.true_count:
                for match in matches:
                    rows = pc.and_(rows, match)
                cells = {role: column.filter(pc.invert(rows)) for role, column in cells.items()}
        return cells

    def _fillers(self) -> list[dict[str, str]]:
        rows = [[""] * self.dialect.width, *filter(None, [self.dialect.names])]
        return [{role: row[column] for role, column in self.roles.items()} for row in rows]

    def _locate(self, block: Block, index: int) -> str:
        lines = (
            line
            for line, row in self._rows(block)
            if {role: row[column] for role, column in self.roles.items()} not in self._fillers()
        )
        return f"line {next(itertools.islice(lines, index, None), 'unknown')}"

    def _rows(self, block: Block) -> Iterator[tuple[int, list[str]]]:
        """The slow way through a block, which knows line numbers."""
        first = self.file.line_at(block.offset)
        lines = (line.decode(errors="replace") for line in block.text.splitlines())
        return ((first + number, row) for number, row in split(lines, self.dialect.separator))


def _trimmed(cells: pa.Array) -> pa.Array:
    cells = pc.ascii_trim(cells, " \t")
    # After ", " Arrow's parser takes quotes for part of the cell.
    if pc.starts_with(cells, '"').true_count:
        return pc.replace_substring_regex(cells, '^"([^"]*)"$', r"\1")
    return cells


@jit
def _collapse_spaces(text: np.ndarray, separator: int) -> np.ndarray:
    """Put `separator` for each run of blanks inside a line, and drop those at its ends."""
    out = np.empty(len(text), np.uint8)
    length, inside, gap = 0, False, False
    for byte in text:
        if byte == 32 or byte == 9:
            gap = inside
            continue
        inside = byte != 10 and byte != 13
        if gap and inside:
            out[length] = separator
            length += 1
        out[length] = byte
        length += 1
        gap = False
    return out[:length]
