"""CSV and its relatives."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers import text as texts
from grabi.data.readers.base import Reader, Share
from grabi.data.readers.cells import is_text
from grabi.data.readers.columns import Columns, is_number
from grabi.data.readers.dialect import SPACES, Dialect, decimal_mark, is_comment, shape, split
from grabi.data.readers.inputs import InputFile
from grabi.data.readers.names import meaning
from grabi.data.readers.plain_rows import plain_cells
from grabi.data.readers.quotes import Quoting
from grabi.data.readers.text import Block, TextFile
from grabi.native import threads
from grabi.native.jit import jit

_WORTH_COMPILING = 1 << 20  # bytes in a block
_UNIT = "\x1f"  # stands in for separators that Arrow's parser cannot express


class Delimited(Reader):
    columns: Columns

    def __init__(self, file: TextFile, dialect: Dialect, data: Data, kind: str = "text") -> None:
        super().__init__(file, data, file.file.keys)
        self.file, self.dialect, self.kind = file, dialect, kind
        samples = [[row[column] for row in dialect.rows] for column in range(dialect.width)]
        self.take_columns(Columns(self.name, dialect.names, samples, data, self.keys))
        self.roles = self.columns.positions
        self._shapes = [
            {*map(shape, cells)} if n in self.roles.values() else set()
            for n, cells in enumerate(samples)
        ]
        self.decimal = self.decimal or decimal_mark(
            self.name, self.columns.sample("value"), dialect.separator
        )
        self.simple = len(dialect.separator.encode()) == 1 and dialect.separator != SPACES
        self.quoted = self.simple and data.quotes != "none"
        encoding = file.encoding.replace("ascii", "utf-8")
        self.description = f"{encoding} {kind}, {dialect}, {self.columns}" + ", decimal commas" * (
            self.decimal == ","
        )

    def for_sibling(self, file: InputFile, head: bytes) -> Reader | None:
        binary = head.startswith((b"PAR1", b"ARROW1", b"PK\x03\x04"))
        if binary or self.kind != "text" or file.keys.keys() != self.keys.keys():
            return None
        text, separator = TextFile(file, head, self.data.encoding), self.dialect.separator
        rows = list(split(text.first_lines(20), separator, self.data.quotes))
        headed = bool(rows) and rows[0][1] == self.dialect.names
        if not headed and not (rows and self._continues_with(rows[0][1])):
            return None
        twin = self.copy_for(file)
        twin.file, twin.dialect = text, replace(self.dialect, skip=rows[0][0] + headed)
        if "value" in self.roles and not self.data.decimal:
            cells = [row[self.roles["value"]] for _, row in rows if len(row) == self.dialect.width]
            with contextlib.suppress(GrabiError) if self.decimal else contextlib.nullcontext():
                twin.decimal = decimal_mark(twin.name, cells, separator) or self.decimal
        text.forget_head()
        return twin

    def _continues_with(self, row: list[str]) -> bool:
        if len(row) != self.dialect.width or is_comment(row, self._shapes):
            return False
        # Names come in many shapes, so it is enough that the numbers are in their places.
        numeric = [n for n, known in enumerate(self._shapes) if known == {"9"}]
        numbered = bool(numeric) and all(is_number(row[n]) for n in numeric)
        return sum(map(bool, map(meaning, row))) < 2 and (
            numbered or self._is_row(row) or not self.dialect.rows
        )

    def _is_row(self, cells: list[str]) -> bool:
        return all(shape(cells[n].strip('" ')) in self._shapes[n] for n in self.roles.values())

    def spans_lines(self, part: int, parts: int) -> bool:
        return self.quoted and self.file.divisible and self.file.has_quotes(part, parts)

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        return self.batches_of([Share(self, part, parts)])

    @classmethod
    def batches_of(cls, shares: Sequence[Share]) -> Iterator[pa.Table]:
        bundles = _bundles(shares)
        for some in threads.rounds(bundles):
            yield from itertools.chain(*threads.each(_converted, some))

    def blocks(self, part: int, parts: int) -> Iterator[Block]:
        dialect, lenient = self.dialect, self.data.bad_rows == "skip"
        separator, style = dialect.separator.encode(), self.data.quotes
        quoting = Quoting(separator, dialect.width, style, lenient, self._is_row, self.doubts)
        yield from self.file.blocks(part, parts, dialect.skip, quoting if self.quoted else None)
        if self.file.is_guessed_legacy:
            self.doubts.append(
                f"{self.file} is not UTF-8, and was taken for Windows-1252. See data.encoding."
            )

    def convert(self, block: Block) -> pa.Table:
        text = self._normalized(block.text)
        if len(text) >= _WORTH_COMPILING and self.decimal != ",":
            separator = self.dialect.separator if self.simple else _UNIT
            if cells := plain_cells(text, separator, self.dialect.width, self.roles):
                # Without a number to fail on, a repeated header passes for a row.
                if "value" not in cells and is_text(cells["user"]):
                    cells = self._without_filler(cells, text)
                return self.batch(cells, lambda row: self._locate(block, row))
        try:
            cells = self._parse(text)
            ragged = 0
        except pa.ArrowInvalid:
            cells, ragged = self._parse_ragged(text)
        if ragged and self.data.bad_rows == "error":
            raise self._misshapen(block)
        self.skipped.append(ragged)

        spaced = b" " in text or (b"\t" in text and self.dialect.separator != "\t")
        if spaced or (self.dialect.separator == SPACES and b'"' in text):
            cells = {role: _trimmed(column, self.data.quotes) for role, column in cells.items()}
        cells = self._without_filler(cells, text)
        return self.batch(cells, lambda row: self._locate(block, row))

    def _misshapen(self, block: Block) -> GrabiError:
        rows = ((n, row) for n, row in self._rows(block) if len(row) != self.dialect.width)
        line, row = next(rows, (self.file.line_of(block), []))
        if b'\\"' in block.text and self.data.quotes == "auto":
            lines = block.text.splitlines()
            line = self.file.line_of(block) + next(
                n for n, one in enumerate(lines) if b'\\"' in one
            )
            return self.reject(
                f"line {line}",
                "a backslash stands before a quote (data.quotes=backslash reads that)",
            )
        return self.reject(f"line {line}", f"{len(row)} fields, not {self.dialect.width}")

    def _normalized(self, text: bytes) -> bytes:
        if self.simple:
            return text
        if self.dialect.separator == SPACES:
            return _collapse_spaces(np.frombuffer(text, np.uint8), ord(_UNIT)).tobytes()
        return text.replace(self.dialect.separator.encode(), _UNIT.encode())

    def _parse(self, text: bytes, handler: object = None) -> dict[str, pa.Array]:
        table = self._table(text, self.roles.values(), handler)
        return {role: ids.contiguous(table[str(column)]) for role, column in self.roles.items()}

    def _table(self, text: bytes, columns: Iterable[int], handler: object) -> pa.Table:
        wanted = [str(column) for column in columns]
        return csv.read_csv(
            pa.BufferReader(text or b"\n"),
            csv.ReadOptions(
                column_names=[str(column) for column in range(self.dialect.width)],
                block_size=len(text) + 2,
                use_threads=False,
            ),
            csv.ParseOptions(
                delimiter=self.dialect.separator if self.simple else _UNIT,
                quote_char='"' if self.quoted else False,
                escape_char="\\" if self.data.quotes == "backslash" else False,
                invalid_row_handler=handler,
            ),
            csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
            ),
        )

    def _parse_ragged(self, text: bytes) -> tuple[dict[str, pa.Array], int]:
        """The rows of the right width, and how many others there are that are not blank."""
        ragged = 0

        def count(row: csv.InvalidRow) -> str:
            nonlocal ragged
            ragged += bool(row.text.strip(f' \t"\x1a{_UNIT}{self.dialect.separator}'))
            return "skip"

        try:
            text.decode()
            return self._parse(text, count), ragged
        except UnicodeError:
            raise self.file.misencoded() from None
        except pa.ArrowInvalid as error:
            raise GrabiError(f"Cannot parse {self.file}: {error!s:.200}") from None

    def _without_filler(self, cells: dict[str, pa.Array], text: bytes) -> dict[str, pa.Array]:
        """Drop the rows of empty cells that spreadsheets leave, and repeats of the header.

        One that differs in a column that is not read, such as a row of totals, counts as skipped.
        """
        filler = None
        for row in self._fillers():
            matches = (pc.equal(cells[role], row[n]) for role, n in self.roles.items())
            if (first := next(matches)).true_count:
                rows = functools.reduce(pc.and_, matches, first)
                filler = rows if filler is None else pc.or_(filler, rows)
        if filler is None or not filler.true_count:
            return cells
        valid = text.decode(errors="replace").encode()  # columns that are not read may not be
        table = self._table(valid, range(self.dialect.width), lambda _: "skip").filter(filler)
        columns = (_trimmed(ids.contiguous(one), self.data.quotes) for one in table.columns)
        dropped = map(list, zip(*(column.to_pylist() for column in columns), strict=True))
        self.skipped.append(sum(row not in self._fillers() for row in dropped))
        return {role: column.filter(pc.invert(filler)) for role, column in cells.items()}

    def _fillers(self) -> list[list[str]]:
        return [[""] * self.dialect.width, *filter(None, [self.dialect.names])]

    def _locate(self, block: Block, index: int) -> str:
        fillers = self._fillers()
        lines = (
            line
            for line, row in self._rows(block)
            if len(row) == self.dialect.width
            and not any(all(row[n] == one[n] for n in self.roles.values()) for one in fillers)
        )
        return f"line {next(itertools.islice(lines, index, None), 'unknown')}"

    def _rows(self, block: Block) -> Iterator[tuple[int, list[str]]]:
        """The slow way through a block, which knows line numbers."""
        first = self.file.line_of(block)
        lines = (line.decode(errors="replace") for line in block.text.splitlines())
        rows = split(lines, self.dialect.separator, self.data.quotes)
        return ((first + number, row) for number, row in rows)


def _bundles(shares: Sequence[Share]) -> Iterator[list[tuple[Delimited, Block]]]:
    """Blocks to parse as one. A call to the parser costs as much as thousands of rows."""
    bundle: list[tuple[Delimited, Block]] = []
    size, layout = 0, None
    for reader, part, parts in shares:
        assert isinstance(reader, Delimited)
        keys = [reader.keys[key] for key in reader.columns.keys.values()]
        mine = reader.columns, reader.decimal, reader.clock.order, keys
        for block in reader.blocks(part, parts):
            if bundle and (mine != layout or size + len(block.text) > texts.BLOCK_BYTES):
                yield bundle
                bundle, size = [], 0
            bundle.append((reader, block))
            size, layout = size + len(block.text), mine
    if bundle:
        yield bundle


def _converted(bundle: list[tuple[Delimited, Block]]) -> list[pa.Table]:
    if len(bundle) > 1:
        with contextlib.suppress(GrabiError):  # one at a time, the error names the right file
            text = b"\n".join(block.text for _, block in bundle)
            return [bundle[0][0].convert(Block(text, 0, 0))]
    return [reader.convert(block) for reader, block in bundle]


def _trimmed(cells: pa.Array, quotes: str) -> pa.Array:
    cells = pc.ascii_trim(cells, " \t")
    # After ", " Arrow's parser takes quotes for part of the cell.
    if quotes != "none" and pc.starts_with(cells, '"').true_count:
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
