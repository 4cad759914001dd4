"""The schema of a side table: a column of ids, and any other columns as they are."""

import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.config.data import Data
from grabi.data.readers.cells import BadRows, is_number, is_text, parse_ids
from grabi.data.readers.dialect import Dialect, best_separator, shape, split, usual_width
from grabi.data.readers.names import CERTAIN, guess_role
from grabi.data.readers.schema import Cells, Sample, Schema


class SideSchema(Schema):
    """Wants every column, or only the ids, and checks only the ids. `role` is "user" or "item"."""

    is_lenient, takes_keys = True, False

    def __init__(self, sample: Sample, data: Data, role: str, ids_only: bool = False) -> None:
        require(sample.width, f"{sample.source} has no columns.")
        self.names, self.role, self.is_text = sample.names, role, sample.separator is not None
        self.width = sample.width
        key = find_id_column(sample.names or [], role) or 0
        wanted = [key] if ids_only else range(sample.width)
        self.positions = {role if n == key else str(n): n for n in wanted}
        #: The index of the ids among the wanted columns.
        self.key = wanted.index(key)
        self.warnings = []

    def convert(self, cells: Cells, bad_rows: BadRows) -> Cells:
        if self.is_text:  # cells pasted from web pages often end in a no-break space
            cells = {k: pc.utf8_trim_whitespace(c) if is_text(c) else c for k, c in cells.items()}
        return cells | {self.role: parse_ids(cells[self.role], self.role, bad_rows)}


def find_id_column(names: list[str], role: str) -> int | None:
    """Return the column that is named for a role's ids. `id` beats a weaker word, as `isbn` is."""
    guesses = [(g, n) for n, g in enumerate(map(guess_role, names)) if g and g.role == role]
    best, column = min(guesses, default=(None, None))
    if best and best.tier == CERTAIN:
        return column
    return next((n for n, name in enumerate(names) if name.casefold() == "id"), column)


def sniff_side_table(lines: list[str], role: str) -> Dialect | None:
    """Detect the dialect from the first lines. Return None if there are no rows.

    Unlike a log, a side table may have one column, and spaces never separate its fields.
    """
    separator = best_separator(lines, spaces=False)
    numbered = list(split(lines, separator))
    if not numbered:
        return None
    rows, width = [row for _, row in numbered], usual_width(numbered)
    has_empty_end = width > 1 and not any(row[-1] for row in rows if len(row) == width)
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
