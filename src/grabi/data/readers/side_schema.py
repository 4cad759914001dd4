"""The schema of a side table: a column of ids, and any other columns as they are."""

import re
from typing import NamedTuple

import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.config.data import Data
from grabi.data.readers.cells import BadRows, excerpt, is_number, is_text, parse_ids
from grabi.data.readers.dialect import Dialect, best_separator, shape, split, usual_width
from grabi.data.readers.names import CERTAIN, ID_ROLES, LIKELY, guess_role, normalize_name
from grabi.data.readers.schema import Cells, Sample, Schema

_ID_AND_COMMA = re.compile(r"[\w-]+,(?!\d+[;\t|]|\s)[^\t]*$")


class IdColumn(NamedTuple):
    """The column of ids that the user has named, or None, and the key that names it."""

    given: int | str | None
    key: str


class SideSchema(Schema):
    """Wants every column, or only the ids, and checks only the ids. `role` is "user" or "item".

    Features and titles have an `id_column`, and take keys such as `data.bad_rows`. Lists of ids
    take none, because a filter that skips a row lets its id through.
    """

    is_lenient, batch_rows = True, 4096

    def __init__(
        self,
        sample: Sample,
        data: Data,
        role: str,
        ids_only: bool = False,
        id_column: IdColumn | None = None,
    ) -> None:
        require(sample.width, f"{sample.source} has no columns.")
        self.names, self.role, self.separator = sample.names, role, sample.separator
        self.width, self.takes_keys = sample.width, id_column is not None
        key = _choose_id_column(sample, role, id_column)
        wanted = [key] if ids_only else range(sample.width)
        self.positions = {role if n == key else str(n): n for n in wanted}
        #: The index of the ids among the wanted columns.
        self.key = wanted.index(key)
        self.warnings = []

    def convert(self, cells: Cells, bad_rows: BadRows) -> Cells:
        if self.separator:  # cells pasted from web pages often end in a no-break space
            cells = {k: pc.utf8_trim_whitespace(c) if is_text(c) else c for k, c in cells.items()}
        return cells | {self.role: parse_ids(cells[self.role], self.role, bad_rows)}


def find_column(names: list[str], given: int | str, key: str) -> int:
    """Return the column that a key names, by its header or else by its position from 0."""
    for spell in (str, normalize_name):
        if isinstance(given, str) and spell(given) in (spelled := [*map(spell, names)]):
            return spelled.index(spell(given))
    if isinstance(given, int) and given < len(names):
        return given
    shown = ", ".join(map(excerpt, names[:20]))
    raise GrabiError(f"{key} names the column {excerpt(given)}, but the table has only {shown}.")


def find_id_column(names: list[str], role: str) -> int | None:
    """Return the column that is named for a role's ids.

    `item` beats `id`, which beats `book_id`, which beats `isbn`. Among equals the first wins.
    """
    guesses = [
        (guess.tier > CERTAIN, guess.tier > LIKELY, int(guess.lacks_id_suffix), n)
        for n, guess in enumerate(map(guess_role, names))
        if guess and guess.role == role
    ]
    guesses += [(True, False, -1, n) for n, name in enumerate(names) if name.casefold() == "id"]
    return min(guesses)[-1] if guesses else None


def _choose_id_column(sample: Sample, role: str, id_column: IdColumn | None) -> int:
    names = sample.names or [str(n) for n in range(sample.width)]
    if id_column and id_column.given is not None:
        return find_column(names, id_column.given, id_column.key)
    if (found := find_id_column(names, role)) is not None:
        return found
    guess = guess_role(names[0])
    if id_column and guess and guess.role in ID_ROLES and guess.tier <= LIKELY:
        raise GrabiError(
            f"{sample.source} should describe {role}s, but its first column is "
            f"{excerpt(names[0])}. Is it the table of the {guess.role}s? If that column does hold "
            f"{role}s, pass {id_column.key}={names[0]}."
        )
    return 0


def sniff_side_table(
    lines: list[str], role: str, quotes: str = "auto", id_name: object = None
) -> Dialect | None:
    """Detect the dialect from the first lines. Return None if there are no rows.

    Unlike a log, a side table may have one column, and spaces never separate its fields.
    A row that has `id_name` in it is the header.
    """
    separator = best_separator(lines, spaces=False)
    if all(_ID_AND_COMMA.match(line) for line in lines if line.strip()):
        separator = ","  # in `7,red;blue` the semicolon separates tags
    numbered = list(split(lines, separator, quotes))
    if not numbered:
        return None
    rows, width = [row for _, row in numbered], usual_width(numbered)
    has_empty_end = width > 1 and not any(row[-1] for row in rows if len(row) == width)
    header = next((n for n, row in enumerate(rows[:10]) if id_name in row), None)
    if header is None:
        header = _find_header(rows, role, min(width, len(rows[-1])))
    if header is None and has_empty_end:
        header = _find_header(rows, role, width - 1)
    if header is None:
        return Dialect(separator, width, numbered[0][0], None, rows)
    names, body = rows[header], numbered[header + 1 :]
    if has_empty_end and len(names) == width - 1:
        names = [*names, ""]
    skip = body[0][0] if body else len(lines)
    return Dialect(separator, len(names), skip, names, rows[header + 1 :])


def _find_header(rows: list[list[str]], role: str, width: int) -> int | None:
    """Return the index of the header. A word such as `product` is an id, unless it stands out."""
    full = [(index, row) for index, row in enumerate(rows) if len(row) >= width]
    for place, (index, row) in enumerate(full[:10]):
        if any(map(is_number, row)) or sum(map(bool, row)) < min(width, 2):  # data, or a title
            continue
        key = find_id_column(row, role)
        column = key or 0
        name, guess = row[column], guess_role(row[column])
        above, below = (
            {shape(cell) for _, other in some for cell in other[column : column + 1] if cell}
            for some in (full[:place], full[place + 1 :])
        )
        stands_out = bool(below) and shape(name) not in below and "9" not in shape(name)
        if key is None:
            is_header = stands_out and width > 1
        else:
            is_sure = not guess or guess.tier == CERTAIN or not guess.lacks_id_suffix
            is_header = is_sure or stands_out or width > 1
        follows_data = above & below and all(all(other) for _, other in full[:place])
        if is_header and not follows_data:
            return index
    return None
