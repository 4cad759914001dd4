"""Small side tables, read whole: lists of ids, titles, and features."""

import re
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from grabi.base.errors import GrabiError, require
from grabi.base.text import public
from grabi.data import ids
from grabi.data.readers.cells import parse_numbers, shown
from grabi.data.readers.columns import is_number
from grabi.data.readers.dialect import best_separator, decimal_mark, shape, split, usual_width
from grabi.data.readers.inputs import InputFile, find_files
from grabi.data.readers.names import OWN, meaning
from grabi.data.readers.tables import as_table
from grabi.data.readers.text import TextFile
from grabi.storage.files import Location


@dataclass
class SideTable:
    """`columns` are as typed as their source. `key` is the column of ids."""

    names: list[str] | None
    columns: list[pa.Array]
    key: int

    @property
    def ids(self) -> pa.LargeStringArray:
        return ids.as_text(self.columns[self.key]).fill_null("")


def read_table(
    source: Any, role: str, encoding: str | None = None, numbers: bool = False
) -> SideTable:
    """From a file or a frame whose ids are first, unless a header names them.

    With `numbers`, the other columns lose their decimal commas and marks for thousands.
    """
    if not isinstance(source, str):
        return _of_table(as_table(source), role)
    files = find_files(source).files
    require(files, f"No file matches {public(source)}.")
    first, *rest = (_read_file(file, role, encoding, numbers) for file in files)
    for file, other in zip(files[1:], rest, strict=True):
        alike = other.names in (None, first.names) and len(other.columns) == len(first.columns)
        require(alike, f"{files[0]} and {file} have different columns.")
    columns = zip(first.columns, *(other.columns for other in rest), strict=True)
    return SideTable(first.names, [*map(pa.concat_arrays, columns)], first.key) if rest else first


def read_ids(given: str, role: str, encoding: str | None = None) -> pa.LargeStringArray:
    """`given` is a file with an id per line, perhaps in a table, or else ids between commas."""
    if len(given) > 250 or not Location.of(given).is_file():
        missing = re.search(r"\.(csv|tsv|txt|gz|dat|parquet|json.?|zst|zip)$", given, re.I)
        require(not missing, f"No file matches {public(given)}.")
        return ids.text_of(given.split(","))
    table = read_table(given, role, encoding)
    one_line = table.names is None and len(table.ids) == 1
    return pa.concat_arrays(map(ids.as_text, table.columns)) if one_line else table.ids


def read_pairs(source: Any, encoding: str | None = None) -> tuple[pa.Array, pa.Array] | None:
    """Users and items side by side, if the table's header names both."""
    table = read_table(source, "item", encoding)
    roles = [found and found.role for found in map(meaning, table.names or [])]
    if not {"user", "item"} <= {*roles}:
        return None
    user = _key_among(table.names or [], "user")
    return ids.as_text(table.columns[user or 0]).fill_null(""), table.ids


def read_titles(source: Any, encoding: str | None = None) -> pa.Table:
    """`id` and `title`, from the columns so named or else the first two."""
    table = read_table(source, "item", encoding)
    others = [column for column in range(len(table.columns)) if column != table.key]
    require(others, f"{source!s:.200} needs two columns: an item's id, and its title.")
    named = [n for n in others if table.names and re.search("title|name", table.names[n], re.I)]
    titles = table.columns[(named or others)[0]].cast(pa.large_string())
    return pa.Table.from_arrays([table.ids, titles], ["id", "title"])


def _of_table(table: pa.Table, role: str) -> SideTable:
    require(table.num_columns, "A table of ids has no columns.")
    names = table.column_names
    return SideTable(names, [*map(ids.ordinary, table.columns)], _key_among(names, role) or 0)


def _read_file(file: InputFile, role: str, encoding: str | None, numbers: bool) -> SideTable:
    head = file.head()
    if head.startswith((b"PAR1", b"ARROW1")):
        with file.random_access() as stream:
            parquet = head.startswith(b"PAR1")
            table = (
                pq.ParquetFile(stream).read() if parquet else pa.ipc.open_file(stream).read_all()
            )
        return _of_table(table, role)
    text = TextFile(file, head, encoding)
    if re.match(r'\s*(\[\s*[\d"{]|\{\s*")', text.head[0]):
        raise GrabiError(f"{file} is JSON. Save it as CSV or Parquet.")
    try:
        lines = [line.decode() for block in text.blocks() for line in block.text.splitlines(True)]
    except UnicodeError:
        raise text.misencoded() from None
    numbered = list(split(lines, best_separator(text.head, spaces=False)))
    rows = [row for _, row in numbered]
    if all(len(row) == 1 or not row[-1] for row in rows):  # a separator ends each line
        for row in rows:
            del row[max(1, len(row) - 1) :]
    width = min(usual_width(numbered), len(rows[-1])) if rows else 1
    header = _header(rows, role, width)
    names = None if header is None else rows[header]
    rows = rows if header is None else [row for row in rows[header + 1 :] if row != names]
    width = len(names) if names else usual_width(numbered) if rows else 1
    cells = [[row[n] if n < len(row) else "" for row in rows] for n in range(width)]
    key = (names and _key_among(names, role)) or 0
    if numbers:
        cells = [
            some if n == key else _with_decimal_dots(file, some) for n, some in enumerate(cells)
        ]
    columns = [pa.array(some, pa.large_string()) for some in cells]
    return SideTable(names, columns, key)


def _key_among(names: list[str], role: str) -> int | None:
    found = [(m, n) for n, m in enumerate(map(meaning, names)) if m and m.role == role]
    plain = [n for n, name in enumerate(names) if name.casefold() == "id"]
    return (
        plain[0]
        if plain and not (found and min(found)[0].doubt == OWN)
        else min(found)[1]
        if found
        else None
    )


def _header(rows: list[list[str]], role: str, width: int) -> int | None:
    """The header's row. A word such as `product` is an id, unless it stands out from the rest."""
    full = [(n, row) for n, row in enumerate(rows[:1000]) if len(row) >= width]
    for place, (index, row) in enumerate(full[:10]):
        if any(map(is_number, row)) or sum(map(bool, row)) < min(width, 2):  # data, or a title
            continue
        key = _key_among(row, role)
        column = key or 0
        name, suggested = row[column], meaning(row[column])
        above, below = (
            {shape(cell) for _, other in some for cell in other[column : column + 1] if cell}
            for some in (full[:place], full[place + 1 :])
        )
        stands_out = bool(below) and shape(name) not in below and "9" not in shape(name)
        if key is None:
            named = stands_out and width > 1
        else:
            sure = not suggested or suggested.doubt == OWN or not suggested.is_bare
            named = sure or stands_out or width > 1
        if named and not (above & below and all(all(row) for _, row in full[:place])):
            return index
    return None


def _with_decimal_dots(file: InputFile, cells: list[str]) -> list[str]:
    """A column of numbers, as a program would write it. Any other stays as it is."""
    if not all(map(is_number, filter(None, cells))) or not any("," in cell for cell in cells):
        return cells
    try:
        mark = decimal_mark(str(file), cells, ",") or "."
    except GrabiError:
        cell = shown(next(cell for cell in cells if "," in cell))
        raise GrabiError(
            f"The number {cell} in {file} may have decimals or thousands. Save it with a decimal "
            "dot, and without a mark for thousands."
        ) from None
    numbers = parse_numbers(ids.text_of(cells), mark)
    return (
        cells
        if numbers.null_count > cells.count("")
        else numbers.cast("string").fill_null("").to_pylist()
    )
