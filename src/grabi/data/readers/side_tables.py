"""Read side tables whole: features, titles and lists of ids. They use the readers of logs."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.notices import logger
from grabi.base.text import public, without_secrets
from grabi.comm import ALONE
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.directory import Directory
from grabi.data.ids import UNTYPED
from grabi.data.lookalikes import blank_words, unified
from grabi.data.readers.base import RawRows, Reader
from grabi.data.readers.cells import LOCAL_NUMBER, excerpt, is_text, parse_numbers
from grabi.data.readers.delimited import Delimited
from grabi.data.readers.dialect import decimal_mark, split
from grabi.data.readers.formats import Opener, is_json, require_table
from grabi.data.readers.inputs import find_files
from grabi.data.readers.json_lines import JsonLines
from grabi.data.readers.schema import Sample
from grabi.data.readers.side_schema import SideSchema, find_id_column, sniff_side_table
from grabi.data.readers.tables import Frame, as_table
from grabi.data.readers.text import TextFile
from grabi.storage.files import Location

_TEXT = pa.large_string()
_FILE_SUFFIX = re.compile(r"\.(csv|tsv|txt|gz|dat|parquet|json.?|zst|zip)$", re.IGNORECASE)


@dataclass
class SideTable:
    """The columns of a table, in their source's types. `key` is the position of the ids."""

    names: list[str] | None
    columns: list[pa.Array]
    key: int

    @property
    def ids(self) -> pa.LargeStringArray:
        return ids.as_text(self.columns[self.key])


def read_table(
    source: Any, role: str, encoding: str | None = None, ids_only: bool = False
) -> SideTable:
    """Read a path or a frame. Its ids are in the first column, unless a header names them.

    `role` is "user" or "item".
    """
    return _concatenate(_open(source, role, encoding, ids_only))


def read_entities(source: Any, role: str, encoding: str | None = None) -> SideTable:
    """Read a table whose ids may join a model, by the rules for a log's ids.

    In a text file, columns of numbers get decimal dots and lose their marks for thousands.
    """
    readers = _open(source, role, encoding)
    table = _concatenate(readers, numbers=True)
    directory, numbers = Directory.of(ALONE, table.ids, UNTYPED)
    if words := blank_words(directory):
        for reader in readers:
            reader.blanks = {role: words}
        table = _concatenate(readers, numbers=True)
        directory, numbers = Directory.of(ALONE, table.ids, UNTYPED)
    if fewer := unified(directory, role, UNTYPED):
        table.columns[table.key] = fewer[0].fetch_ids(fewer[1][numbers])
    return table


def is_id_file(given: str) -> bool:
    """Whether a key's text names a file of ids. Otherwise it is the ids, between commas."""
    if (len(given) <= 250 or "," not in given) and Location.of(given).is_file():
        return True
    has_secrets = without_secrets(given) != given
    is_path = _FILE_SUFFIX.search(given) or has_secrets or ("," not in given and "://" in given)
    require(not is_path, f"No file matches {public(given)}.")
    return False


def split_ids(given: str) -> pa.LargeStringArray:
    return ids.text_of([one for one in map(str.strip, given.split(",")) if one])


def read_ids(given: str, role: str, encoding: str | None = None) -> pa.LargeStringArray:
    """Read a file of ids, or else take `given` for the ids themselves."""
    return read_id_file(given, role, encoding) if is_id_file(given) else split_ids(given)


def read_id_file(path: str, role: str, encoding: str | None = None) -> pa.LargeStringArray:
    """Read a file of ids: one on each line, all on one line, or a table."""
    return read_table(path, role, encoding, ids_only=True).ids


def read_header(source: Any, role: str, encoding: str | None = None) -> tuple[list[str], int]:
    """Return the names of a table of ids, which may be none, and its number of columns."""
    readers = _open(source, role, encoding, ids_only=True)
    return (_schema(readers[0]).names or [], _schema(readers[0]).width) if readers else ([], 0)


def read_titles(source: Any, encoding: str | None = None) -> pa.Table:
    """Read `id` and `title`, from the columns that are named so, or else from the first two."""
    table = read_table(source, "item", encoding)
    name = public(source) if isinstance(source, str) else "The table of titles"
    others = [column for column in range(len(table.columns)) if column != table.key]
    require(others, f"{name} needs two columns: an item's id, and its title.")
    named = [n for n in others if table.names and re.search("title|name", table.names[n], re.I)]
    titles = table.columns[(named or others)[0]]
    try:
        return pa.Table.from_arrays([table.ids, titles.cast(_TEXT)], ["id", "title"])
    except pa.ArrowException:
        raise GrabiError(f"{name} has titles of type {titles.type}, not text.") from None


class _IdsOnOneLine(Reader):
    """Reads `5,17,42` as a column of ids. It may have more cells than a table can have columns."""

    format = "a line of ids"

    def __init__(self, file: TextFile, separator: str, data: Data, role: str) -> None:
        sample = Sample(str(file), None, 1, 0, lambda _: [], {})
        super().__init__(file, data, SideSchema(sample, data, role))
        self.file, self.separator = file, separator

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        for block in self.file.blocks():
            rows = split(self.file.decode(block.text).splitlines(), self.separator)
            cells = ids.text_of([cell for _, row in rows for cell in row if cell])
            yield RawRows(dict.fromkeys(self.schema.positions, cells), lambda n: f"id {n + 1}")


def _open(source: Any, role: str, encoding: str | None, ids_only: bool = False) -> list[Reader]:
    data, detect = (
        Data(encoding=encoding),
        functools.partial(SideSchema, role=role, ids_only=ids_only),
    )
    if not isinstance(source, str):
        return [Frame(as_table(source), data, f"The table of {role}s", detect)]

    def open_text(file: TextFile, data: Data) -> Reader | None:
        lines = [line.strip() for line in file.head if line.strip()]
        if is_json(lines) or (lines and re.match(r'\[\s*[\d"]', lines[0])):
            reader = JsonLines(file, data, detect)
            # One object, such as {"5": "Up", "17": "Heat"}, is a row only if it names its id.
            is_table = (
                len(lines) > 1 or find_id_column(_schema(reader).names or [], role) is not None
            )
            require(
                is_table, f"{file} is one JSON object, not a table. Save it as CSV or JSON Lines."
            )
            return reader
        require_table(file, lines[0] if lines else "")
        if not (dialect := sniff_side_table(file.head, role)):
            return None
        if ids_only and len(lines) == 1 and not dialect.names:
            return _IdsOnOneLine(file, dialect.separator, data, role)
        return Delimited(file, dialect, data, detect=detect)

    files, opener = find_files(source).files, Opener(data, detect, open_text)
    require(files, f"No file matches {public(source)}.")
    return [reader for file in files for reader in opener.readers(file)]


def _schema(reader: Reader) -> SideSchema:
    assert isinstance(reader.schema, SideSchema)
    return reader.schema


def _concatenate(readers: list[Reader], numbers: bool = False) -> SideTable:
    """Read all the files of a table. A file without a header continues the first."""
    if not readers:
        return SideTable(None, [pa.nulls(0, _TEXT)], 0)
    first, name = _schema(readers[0]), readers[0].name
    pieces: list[list[pa.Array]] = [[] for _ in first.positions]
    for reader in readers:
        schema = _schema(reader)
        is_alike = schema.names in (None, first.names) and len(schema.positions) == len(pieces)
        require(is_alike, f"{name} and {reader.name} have different columns.")
        batches = list(reader.batches(0, 1))
        for n, some in enumerate(pieces if batches else []):
            column = _join([ids.contiguous(batch[n]) for batch in batches], name)
            is_rewritten = numbers and schema.is_text and n != first.key
            some.append(_with_decimal_dots(column, reader.name) if is_rewritten else column)
        for warning in dict.fromkeys(reader.warnings):
            logger.warning(warning)
    columns, names = [_join(some, name) for some in pieces], first.names
    is_last_named = bool(names and names[-1])
    if first.is_text and len(columns) > 1 and not is_last_named and _is_blank(columns[-1]):
        columns, names = columns[:-1], names and names[:-1]  # each line ends with a separator
    return SideTable(names, columns, first.key)


def _join(pieces: list[pa.Array], source: str) -> pa.Array:
    """Concatenate the pieces of a column. Where their types differ, they become text or lists."""
    types = [piece.type for piece in pieces]
    if len(pieces) < 2:
        return pieces[0] if pieces else pa.nulls(0, _TEXT)
    nested = [kind for kind in types if pa.types.is_nested(kind)]
    kind = nested[0] if nested else types[0] if types.count(types[0]) == len(types) else _TEXT
    try:
        return pa.concat_arrays(
            pa.nulls(len(one), kind) if one.null_count == len(one) else one.cast(kind)
            for one in pieces
        )
    except pa.ArrowException:
        raise GrabiError(f"A column of {source} has values of mixed types.") from None


def _is_blank(column: pa.Array) -> bool:
    return is_text(column) and not pc.not_equal(column, "").true_count


def _with_decimal_dots(column: pa.Array, source: str) -> pa.Array:
    """Rewrite a column of numbers that has commas. Any other column stays as it is."""
    if not is_text(column) or not (has_comma := pc.match_substring(column, ",")).true_count:
        return column
    filled = column.filter(pc.not_equal(column, ""))
    if pc.match_substring_regex(filled, LOCAL_NUMBER).false_count:
        return column
    try:
        mark = decimal_mark(source, filled.unique().to_pylist(), ",") or "."
    except GrabiError:
        raise GrabiError(
            f"The number {excerpt(column.filter(has_comma)[0])} in {source} may have decimals or "
            "thousands. Save it with a decimal dot, and without a mark for thousands."
        ) from None
    numbers = parse_numbers(column, mark)
    is_whole = len(numbers) - numbers.null_count == len(filled)
    return numbers.cast(_TEXT).fill_null("") if is_whole else column
