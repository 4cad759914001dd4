"""Read side tables whole: features, titles and lists of ids. They use the readers of logs."""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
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
from grabi.data.readers.cells import LOCAL_NUMBER, is_text
from grabi.data.readers.delimited import Delimited
from grabi.data.readers.dialect import split
from grabi.data.readers.formats import Opener, is_json, require_table
from grabi.data.readers.inputs import InputFile, find_files
from grabi.data.readers.json_lines import JsonLines
from grabi.data.readers.names import normalize_name
from grabi.data.readers.schema import Sample
from grabi.data.readers.side_frames import as_cell_text, as_side_table, from_sparse
from grabi.data.readers.side_schema import (
    IdColumn,
    SideSchema,
    find_column,
    find_id_column,
    sniff_side_table,
)
from grabi.data.readers.tables import Frame, as_table
from grabi.data.readers.text import TextFile
from grabi.storage.files import Location

_TEXT = pa.large_string()
_FILE_SUFFIX = re.compile(r"\.(csv|tsv|txt|gz|dat|parquet|json.?|zst|zip)$", re.IGNORECASE)
#: The names of a column of titles, from the surest to the least sure.
_TITLE_NAMES = ("title", "(item|product|movie|book|track)?(title|name)", ".*title.*", ".*name.*")
_WIDE = 64  # a text file with more columns than this holds embeddings


@dataclass
class SideTable:
    """The columns of a table, in their source's types. `key` is the position of the ids."""

    names: list[str] | None
    columns: list[pa.Array]
    key: int
    #: The field separator of a text file.
    separator: str | None = None

    @property
    def ids(self) -> pa.LargeStringArray:
        return ids.as_text(self.columns[self.key])


def read_table(
    source: Any, role: str, encoding: str | None = None, ids_only: bool = False
) -> SideTable:
    """Read a path or a frame. Its ids are in the first column, unless a header names them.

    `role` is "user" or "item".
    """
    return _concatenate(_open(source, role, Data(encoding=encoding), ids_only))


def read_entities(
    source: Any, role: str, data: Data, id_column: int | str | None, id_key: str
) -> SideTable:
    """Read features or titles, by the rules and the keys for a log's ids and bad rows.

    `id_column` is the value of `id_key`, which names the column of ids.
    """
    # A side table takes stray quotes for text anyway, and `none` would split its quoted titles.
    quotes = "auto" if data.quotes == "none" else data.quotes
    data = Data(encoding=data.encoding, bad_rows=data.bad_rows, quotes=quotes)
    readers = _open(source, role, data, id_column=IdColumn(id_column, id_key))
    table = _concatenate(readers)
    directory, numbers = Directory.of(ALONE, table.ids, UNTYPED)
    if words := blank_words(directory) + _placeholders(directory.ids):
        for reader in readers:
            reader.blanks, reader.skipped = {role: words}, []
        table = _concatenate(readers)
        directory, numbers = Directory.of(ALONE, table.ids, UNTYPED)
    for reader in readers:
        if skipped := sum(reader.skipped):
            logger.warning("Skipped %s bad rows of %s.", f"{skipped:,}", reader.name)
    if fewer := unified(directory, role, UNTYPED):
        table.columns[table.key] = fewer[0].fetch_ids(fewer[1][numbers])
    return table


def _placeholders(distinct: pa.LargeStringArray) -> list[str]:
    """Return what is no id among ids that all have digits: `-`, `#REF!`, or Markdown's fence."""
    others = distinct.filter(pc.invert(pc.match_substring_regex(distinct, r"^[^#]*\d")))
    are_all_marks = not pc.match_substring_regex(others, r"^([-`?.]+|#[A-Z/0]+[!?])$").false_count
    return others.to_pylist() if are_all_marks and len(others) < len(distinct) else []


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
    readers = _open(source, role, Data(encoding=encoding), ids_only=True)
    return (_schema(readers[0]).names or [], _schema(readers[0]).width) if readers else ([], 0)


def read_titles(
    source: Any,
    data: Data | None = None,
    id_column: int | str | None = None,
    title_column: int | str | None = None,
) -> pa.Table:
    """Read `id` and `title`. Unless their columns are given, their names or their order decide."""
    table = read_entities(source, "item", data or Data(), id_column, "titles_id")
    name = public(source) if isinstance(source, str) else "The table of titles"
    require(len(table.columns) > 1, f"{name} needs two columns: an item's id, and its title.")
    names = table.names or [str(n) for n in range(len(table.columns))]
    if title_column is None:
        titles = table.columns[_find_title_column(table, names)]
    else:
        titles = table.columns[find_column(names, title_column, "titles_column")]
    try:
        return pa.Table.from_arrays([table.ids, titles.cast(_TEXT)], ["id", "title"])
    except pa.ArrowException:
        raise GrabiError(f"{name} has titles of type {titles.type}, not text.") from None


def _find_title_column(table: SideTable, names: list[str]) -> int:
    """The column with the surest name, or else the first one of text that is not numbers."""
    others = [n for n in range(len(names)) if n != table.key]
    named = (
        n for name in _TITLE_NAMES for n in others if re.fullmatch(name, normalize_name(names[n]))
    )
    texts = ((n, table.columns[n][:1000]) for n in others if is_text(table.columns[n]))
    worded = (
        n for n, cells in texts if pc.match_substring_regex(cells, f"^$|{LOCAL_NUMBER}").false_count
    )
    return next(itertools.chain(named, worded, others))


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


def _open(
    source: Any, role: str, data: Data, ids_only: bool = False, id_column: IdColumn | None = None
) -> list[Reader]:
    detect = functools.partial(SideSchema, role=role, ids_only=ids_only, id_column=id_column)
    if not isinstance(source, str):
        table = as_side_table(source, role) if id_column else as_table(source)
        return [Frame(table, data, f"The table of {role}s", detect)]

    def open_text(file: TextFile, data: Data) -> Reader | None:
        lines = [line.strip() for line in file.head if line.strip()]
        if is_json(lines) or (lines and re.match(r'\[\s*[\d"]', lines[0])):
            reader = JsonLines(file, data, detect)
            # One object, such as {"5": "Up", "17": "Heat"}, is a row only if it names its id.
            is_named = find_id_column(_schema(reader).names or [], role) is not None
            is_table = len(lines) > 1 or is_named or (id_column and id_column.given is not None)
            require(
                is_table, f"{file} is one JSON object, not a table. Save it as CSV or JSON Lines."
            )
            return reader
        require_table(file, lines[0] if lines else "")
        id_name = id_column and id_column.given
        if not (dialect := sniff_side_table(file.head, role, data.quotes, id_name)):
            return None
        if ids_only and len(lines) == 1 and not dialect.names:
            return _IdsOnOneLine(file, dialect.separator, data, role)
        return Delimited(file, dialect, data, detect=detect)

    def readers_of(file: InputFile) -> list[Reader]:
        if id_column and file.head().startswith(b"\x93NUMPY"):
            return [Frame(as_side_table(_load_npy(file), role), data, file, detect)]
        return [
            Frame(from_sparse(one.table, role), data, one.name, detect)  # SciPy's .npz
            if id_column and isinstance(one, Frame)
            else one
            for one in opener.readers(file)
        ]

    files, opener = find_files(source).files, Opener(data, detect, open_text)
    require(files, f"No file matches {public(source)}.")
    return [reader for file in files for reader in readers_of(file)]


def _load_npy(file: InputFile) -> np.ndarray:
    with file.random_access() as stream:
        try:
            matrix = np.load(stream, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise GrabiError(f"{file} is not a NumPy matrix of numbers: {error}") from None
    require(matrix.ndim == 2, f"{file} must have two dimensions, with a row for each id.")
    return matrix


def _schema(reader: Reader) -> SideSchema:
    assert isinstance(reader.schema, SideSchema)
    return reader.schema


def _concatenate(readers: list[Reader]) -> SideTable:
    """Read all the files of a table. A file without a header continues the first."""
    if not readers:
        return SideTable(None, [pa.nulls(0, _TEXT)], 0)
    first, name = _schema(readers[0]), readers[0].name
    pieces: list[list[pa.Array]] = [[] for _ in first.positions]
    for reader in readers:
        schema = _schema(reader)
        is_alike = schema.names in (None, first.names) and len(schema.positions) == len(pieces)
        require(is_alike, f"{name} and {reader.name} have different columns.")
        is_wide = len(pieces) > _WIDE and schema.separator not in (None, ";")
        for batch in reader.batches(0, 1):
            for n, column in enumerate(map(ids.contiguous, batch.columns)):
                pieces[n].append(_compact(column) if is_wide and n != first.key else column)
        for warning in dict.fromkeys(reader.warnings):
            logger.warning(warning)
    columns, names = [_join(some) for some in pieces], first.names
    pa.default_memory_pool().release_unused()
    is_last_named = bool(names and names[-1])
    if first.separator and len(columns) > 1 and not is_last_named and _is_blank(columns[-1]):
        columns, names = columns[:-1], names and names[:-1]  # each line ends with a separator
    return SideTable(names, columns, first.key, first.separator)


def _compact(column: pa.Array) -> pa.Array:
    """Parse a column of fractions, as their text would take five times the memory."""
    if not is_text(column) or not pc.match_substring(column[:10], ".").true_count:
        return column
    try:
        return column.cast(pa.float32())
    except pa.ArrowInvalid:
        return column


def _join(pieces: list[pa.Array]) -> pa.Array:
    """Concatenate the pieces of a column, and empty their list. Mixed types become text."""
    types = {piece.type for piece in pieces if piece.null_count < len(piece)}
    kind = types.pop() if len(types) == 1 else _TEXT

    def converted(piece: pa.Array) -> pa.Array:
        if piece.null_count == len(piece):
            return pa.nulls(len(piece), kind)
        if piece.type != kind and pa.types.is_nested(piece.type):
            return as_cell_text(piece.to_pylist())
        return piece.cast(kind)

    alike = [*map(converted, pieces)] or [pa.nulls(0, _TEXT)]
    pieces.clear()
    return alike[0] if len(alike) == 1 else pa.concat_arrays(alike)


def _is_blank(column: pa.Array) -> bool:
    return is_text(column) and not pc.not_equal(column, "").true_count
