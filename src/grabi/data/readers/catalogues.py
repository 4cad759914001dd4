"""Small side files, read whole: lists of ids, and the titles of items."""

import re
from collections.abc import Iterator

import pyarrow as pa

from grabi.base.errors import require
from grabi.data.readers.columns import meaning
from grabi.data.readers.dialect import best_separator, split
from grabi.data.readers.text import TextFile
from grabi.storage.files import Location


def read_ids(given: str, role: str) -> pa.LargeStringArray:
    """`given` is a file with an id per line, perhaps in a table, or else ids between commas."""
    location = Location.of(given)
    if len(given) > 250 or not location.exists():
        require(not re.search(r"\.(csv|tsv|txt|gz|dat)$", given, re.I), f"No file matches {given}.")
        return pa.array(given.split(","), pa.large_string())
    _, column, rows = _table(location, role)
    return pa.array([row[column] for row in rows if column < len(row)], pa.large_string())


def read_titles(path: str) -> pa.Table:
    """`id` and `title`, from the columns so named or else the first two."""
    names, column, rows = _table(Location.of(path), "item")
    named = [
        n for n, name in enumerate(names) if n != column and re.search("title|name", name, re.I)
    ]
    title = named[0] if named else int(column == 0)
    titles = {row[column]: row[title] for row in rows if len(row) > max(column, title)}
    require(titles, f"{path} needs two columns: an item's id, and its title.")
    return pa.table(
        [pa.array(cells, pa.large_string()) for cells in (titles, titles.values())], ["id", "title"]
    )


def _table(location: Location, role: str) -> tuple[list[str], int, list[list[str]]]:
    """The header if there is one, the column of ids, and the rows."""
    file = TextFile(location)
    separator = best_separator(file.head, spaces=False)
    rows = [row for _, row in split(_lines(file), separator)]
    for index, row in enumerate(rows[:10]):
        roles = [role if name.casefold() == "id" else (meaning(name) or [None])[0] for name in row]
        if (
            role in roles
            and len(row) == len(rows[-1])
            and not any(re.search(r"\d", name) for name in row)
        ):
            return row, roles.index(role), rows[index + 1 :]
    return [], 0, rows


def _lines(file: TextFile) -> Iterator[str]:
    for block in file.blocks():
        try:
            yield from (line.decode() for line in block.text.splitlines(keepends=True))
        except UnicodeError:
            raise file.misencoded() from None
