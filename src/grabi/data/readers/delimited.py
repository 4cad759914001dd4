"""Read CSV and its relatives."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers import text as texts
from grabi.data.readers.base import RawRows, Reader, Share
from grabi.data.readers.cells import is_number, is_text
from grabi.data.readers.dialect import SPACES, Dialect, is_comment, shape, split
from grabi.data.readers.inputs import InputFile
from grabi.data.readers.log_schema import LogSchema
from grabi.data.readers.names import guess_role
from grabi.data.readers.plain_rows import plain_cells
from grabi.data.readers.quotes import Quoting
from grabi.data.readers.schema import Cells, DetectSchema, Sample
from grabi.data.readers.text import Block, TextFile
from grabi.native import threads
from grabi.native.jit import jit

_WORTH_COMPILING = 1 << 20  # the size of a block, in bytes, from which `plain_cells` is tried
_UNIT = "\x1f"  # stands in for separators that Arrow's parser cannot express


class Delimited(Reader):
    """Reads delimited text block by block, with Arrow's CSV parser."""

    def __init__(
        self,
        file: TextFile,
        dialect: Dialect,
        data: Data,
        kind: str = "text",
        detect: DetectSchema = LogSchema.detect,
    ) -> None:
        self.file, self.dialect, self.kind = file, dialect, kind
        sample = self._sample(file, dialect.rows)
        super().__init__(file, data, detect(sample, data))
        self.format = f"{file.encoding_name} {kind}, {dialect}"
        self._positions = self.schema.positions
        self._shapes: list[set[str]] = [set() for _ in range(dialect.width)]
        for column in self._positions.values():
            self._shapes[column] = {*map(shape, sample.cells(column))}
        is_one_byte = len(dialect.separator.encode()) == 1 and dialect.separator != SPACES
        self._delimiter = dialect.separator if is_one_byte else _UNIT
        self._is_quoted = is_one_byte and data.quotes != "none"
        #: Rows that hold no data: the empty ones that spreadsheets leave, and repeated headers.
        self._fillers = [[""] * dialect.width, *filter(None, [dialect.names])]

    def _sample(self, file: TextFile, rows: list[list[str]]) -> Sample:
        names, width, separator = self.dialect.names, self.dialect.width, self.dialect.separator
        rows = [row for row in rows if len(row) == width]

        def cells(column: int) -> list[str]:
            return [row[column] for row in rows]

        return Sample(str(file), names, width, len(rows), cells, file.file.keys, separator)

    def for_sibling(self, file: InputFile, head: bytes) -> Reader | None:
        is_binary = head.startswith((b"PAR1", b"ARROW1", b"PK\x03\x04"))
        if is_binary or self.kind != "text" or file.keys.keys() != self.file.file.keys.keys():
            return None
        text = TextFile(file, head, self.data.encoding)
        rows = list(split(text.first_lines(20), self.dialect.separator, self.data.quotes))
        has_header = bool(rows) and rows[0][1] == self.dialect.names
        if not has_header and not (rows and self._continues_with(rows[0][1])):
            return None
        sibling = self.copy_for(self._sample(text, [row for _, row in rows[has_header:]]))
        sibling.file, sibling.dialect = text, replace(self.dialect, skip=rows[0][0] + has_header)
        text.forget_head()
        return sibling

    def _continues_with(self, row: list[str]) -> bool:
        """Whether a file that starts with this row is a headerless part of the same table."""
        if len(row) != self.dialect.width or is_comment(row, self._shapes):
            return False
        # Names come in many shapes, so it is enough that the numbers are in their places.
        numeric = [n for n, known in enumerate(self._shapes) if known == {"9"}]
        has_numbers = bool(numeric) and all(is_number(row[n]) for n in numeric)
        return sum(map(bool, map(guess_role, row))) < 2 and (
            has_numbers or self._is_row(row) or not self.dialect.rows
        )

    def _is_row(self, cells: list[str]) -> bool:
        return all(shape(cells[n].strip('" ')) in self._shapes[n] for n in self._positions.values())

    def spans_lines(self, part: int, parts: int) -> bool:
        return self._is_quoted and self.file.is_splittable and self.file.has_quotes(part, parts)

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        return map(self.parse, self.blocks(part, parts))

    @classmethod
    def batches_of(cls, shares: Sequence[Share]) -> Iterator[pa.Table]:
        for bundles in threads.rounds(_bundles(shares)):
            yield from itertools.chain(*threads.each(_convert_bundle, bundles))

    def blocks(self, part: int, parts: int) -> Iterator[Block]:
        separator, width = self._delimiter.encode(), self.dialect.width
        quoting = Quoting(separator, width, self.data, self.schema, self._is_row, self.warnings)
        yield from self.file.blocks(
            part, parts, self.dialect.skip, quoting if self._is_quoted else None
        )

    def parse(self, block: Block) -> RawRows:
        text, cells, malformed = self._with_delimiter(block.text), None, 0
        if len(text) >= _WORTH_COMPILING and self.schema.decimal != ",":
            cells = plain_cells(text, self._delimiter, self.dialect.width, self._positions)
        if cells is None:
            cells, malformed = self._read_csv(text, self._positions)
        if malformed and self.data.bad_rows == "error":
            raise self._width_error(block)
        cells, skipped = self._without_fillers(cells, text)
        return RawRows(cells, functools.partial(self._locate, block), malformed + skipped)

    def _with_delimiter(self, text: bytes) -> bytes:
        if self.dialect.separator == SPACES:
            return _collapse_spaces(np.frombuffer(text, np.uint8), ord(_UNIT)).tobytes()
        if self._delimiter == _UNIT:
            return text.replace(self.dialect.separator.encode(), _UNIT.encode())
        return text

    def _read_csv(self, text: bytes, positions: dict[str, int]) -> tuple[Cells, int]:
        """Return some columns as trimmed text, and how many rows have the wrong width."""
        ragged: list[csv.InvalidRow] = []

        def set_aside(row: csv.InvalidRow) -> str:
            ragged.append(row)
            return "skip"

        try:
            table = self._arrow_table(text, positions, None)
        except pa.ArrowInvalid:
            self.file.decode(text)  # Arrow cannot pass a row that is not UTF-8 to a handler
            try:
                table = self._arrow_table(text, positions, set_aside)
            except pa.ArrowInvalid as error:
                raise GrabiError(f"Cannot parse {self.file}: {error!s:.200}") from None
        cells = dict(zip(positions, map(ids.contiguous, table.columns), strict=True))
        has_blanks = b" " in text or (b"\t" in text and self._delimiter != "\t")
        if has_blanks or (not self._is_quoted and b'"' in text):
            cells = {label: self._trim(column) for label, column in cells.items()}

        # Rows that can be fitted to the table go back to their places.
        filled = [row for row in ragged if row.text.strip(f' \t"\x1a{self._delimiter}')]
        fitted = {
            row.number: fields
            for row in filled
            for _, raw in split([row.text], self._delimiter, self._quotes)
            if (fields := self._fit(raw))
        }
        if fitted:
            numbers = np.arange(1, len(table) + len(ragged) + 1)
            numbers = np.delete(numbers, [row.number - 1 for row in ragged])
            order = np.argsort(np.concatenate([numbers, list(fitted)]))
            for label, n in positions.items():
                added = ids.text_of([fields[n] for fields in fitted.values()])
                cells[label] = pa.concat_arrays([cells[label], added]).take(order)
        return cells, len(filled) - len(fitted)

    @property
    def _quotes(self) -> str:
        return self.data.quotes if self._is_quoted else "none"

    def _arrow_table(self, text: bytes, positions: dict[str, int], handler: Any) -> pa.Table:
        wanted = [str(column) for column in positions.values()]
        return csv.read_csv(
            pa.BufferReader(text or b"\n"),
            csv.ReadOptions(
                column_names=[str(column) for column in range(self.dialect.width)],
                block_size=len(text) + 2,
                use_threads=False,
            ),
            csv.ParseOptions(
                delimiter=self._delimiter,
                quote_char='"' if self._is_quoted else False,
                escape_char="\\" if self.data.quotes == "backslash" else False,
                invalid_row_handler=handler,
            ),
            csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
            ),
        )

    def _trim(self, cells: pa.Array) -> pa.Array:
        """Drop the blanks around cells, and the quotes that Arrow leaves after a blank."""
        trimmed = pc.ascii_trim(cells, " \t")
        if self.data.quotes == "none" or not pc.starts_with(trimmed, '"').true_count:
            return trimmed
        is_quoted = pc.match_substring_regex(trimmed, '^"([^"]|"")*"$')
        if self._is_quoted:  # without a blank, Arrow has removed one pair, and these are text
            is_quoted = pc.and_(is_quoted, pc.not_equal(trimmed, cells))
        inner = pc.replace_substring(pc.utf8_slice_codeunits(trimmed, 1, -1), '""', '"')
        return pc.if_else(is_quoted, inner, trimmed)

    def _fit(self, row: list[str]) -> list[str] | None:
        """Return a row at the table's width, or None if it is malformed."""
        width = self.dialect.width
        if len(row) == width:
            return row
        if not self.schema.is_lenient:
            return None
        if row[0].startswith("# "):  # a comment
            return self._fillers[0]
        # Extra fields shift the columns after the first.
        is_unshifted = width > 1 and [*self._positions.values()] == [0]
        return None if any(row[width:]) and not is_unshifted else (row + self._fillers[0])[:width]

    def _without_fillers(self, cells: Cells, text: bytes) -> tuple[Cells, int]:
        """Drop the rows that match a filler in the wanted columns.

        Also return how many of them differ from it in another column, as a row of totals does.
        """
        if not all(map(is_text, cells.values())):  # a filler has no numbers
            return cells, 0
        masks = []
        for row in self._fillers:
            matches = (pc.equal(cells[label], row[n]) for label, n in self._positions.items())
            if (first := next(matches)).true_count:
                masks.append(functools.reduce(pc.and_, matches, first))
        if not masks or not (is_filler := functools.reduce(pc.or_, masks)).true_count:
            return cells, 0
        valid = text.decode(errors="replace").encode()  # unwanted columns may not be UTF-8
        whole, _ = self._read_csv(valid, {str(n): n for n in range(self.dialect.width)})
        dropped = zip(*(one.filter(is_filler).to_pylist() for one in whole.values()), strict=True)
        skipped = sum(list(row) not in self._fillers for row in dropped)
        return {label: one.filter(pc.invert(is_filler)) for label, one in cells.items()}, skipped

    def _width_error(self, block: Block) -> GrabiError:
        if b'\\"' in block.text and self.data.quotes == "auto":
            before = block.text[: block.text.index(b'\\"')]
            line = self.file.line_of(block) + before.count(self.file.newline)
            advice = "data.quotes=backslash reads that"
            advice = advice if self.schema.takes_keys else "write it as two quotes"
            return self.bad_row(f"line {line}", f"a backslash stands before a quote ({advice})")
        rows = ((line, row) for line, row in self._numbered_rows(block) if not self._fit(row))
        line, row = next(rows, (self.file.line_of(block), []))
        return self.bad_row(f"line {line}", f"{len(row)} fields, not {self.dialect.width}")

    def _locate(self, block: Block, index: int) -> str:
        wanted = self._positions.values()
        lines = (
            line
            for line, raw in self._numbered_rows(block)
            if (row := self._fit(raw))
            and not any(all(row[n] == filler[n] for n in wanted) for filler in self._fillers)
        )
        return f"line {next(itertools.islice(lines, index, None), 'unknown')}"

    def _numbered_rows(self, block: Block) -> Iterator[tuple[int, list[str]]]:
        """Split a block in Python, for the line numbers that Arrow does not give."""
        first = self.file.line_of(block)
        lines = (line.decode(errors="replace") for line in block.text.splitlines())
        rows = split(lines, self.dialect.separator, self.data.quotes)
        return ((first + number, row) for number, row in rows)


def _bundles(shares: Sequence[Share]) -> Iterator[list[tuple[Delimited, Block]]]:
    """Group small blocks to parse as one. A call to Arrow costs as much as thousands of rows."""
    bundle: list[tuple[Delimited, Block]] = []
    size, last_key = 0, None
    for reader, part, parts in shares:
        assert isinstance(reader, Delimited)
        key = reader.schema.batch_key()
        for block in reader.blocks(part, parts):
            if bundle and (key != last_key or size + len(block.text) > texts.BLOCK_BYTES):
                yield bundle
                bundle, size = [], 0
            bundle.append((reader, block))
            size, last_key = size + len(block.text), key
    if bundle:
        yield bundle


def _convert_bundle(bundle: list[tuple[Delimited, Block]]) -> list[pa.Table]:
    if len(bundle) > 1:
        first, text = bundle[0][0], b"\n".join(block.text for _, block in bundle)
        with contextlib.suppress(GrabiError):  # the retry below names the right file and line
            return [first.convert(first.parse(Block(text, 0, 0)))]
    return [reader.convert(reader.parse(block)) for reader, block in bundle]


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
