"""How a delimited file is laid out, judged from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from grabi.base.errors import GrabiError, require
from grabi.config.data import Data
from grabi.data.readers.cells import shown
from grabi.data.readers.columns import is_number, meaning

SPACES = " "  # any run of spaces and tabs
# Where several fit, the earlier wins: "1;2;3,5" has a decimal comma.
_SEPARATORS = ("\t", "::", ";", "|", ",", SPACES)
_SPELLINGS = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ","}
_MAX_TITLE_LINES = 50


@dataclass
class Dialect:
    separator: str
    width: int
    skip: int  # lines before the first row of data
    names: list[str] | None
    rows: list[list[str]]  # the first rows of data

    def __str__(self) -> str:
        name = {"\t": "tabs", SPACES: "spaces"}.get(self.separator, f"'{self.separator}'")
        return f"separated by {name}, {'with a' if self.names else 'no'} header"


def split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the index of its first line."""
    if separator == SPACES or len(separator) > 1:
        pattern = "[ \t]+" if separator == SPACES else re.escape(separator)
        for number, line in enumerate(lines):
            if line.strip():
                yield number, [cell.strip() for cell in re.split(pattern, line.strip())]
        return
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield number, [cell.strip() for cell in cells]
            number = reader.line_num
    except csv.Error:  # a field past the module's size limit: the rows so far must do
        return


def sniff(source: str, lines: list[str], data: Data) -> Dialect | None:
    """None for a file without a single row."""
    separator = _SPELLINGS.get(data.separator or "", data.separator) or best_separator(lines)
    rows = list(split(lines, separator))
    if not rows:
        return None
    width = usual_width(rows)
    require(
        width >= 2,
        f"Cannot find two columns in {source}: its line {rows[-1][0] + 1} is "
        f"{shown(lines[rows[-1][0]])}. Set data.separator.",
    )
    first, has_header = _first_row(source, rows, width, data)
    names = (rows[first][1] + [""] * width)[:width] if has_header else None
    body = rows[first + has_header :]
    if has_header and body and re.fullmatch("[-:]+", "".join(body[0][1])):  # a Markdown rule
        body = body[1:]
    skip = body[0][0] if body else len(lines)
    return Dialect(separator, width, skip, names, [row for _, row in body if len(row) == width])


def best_separator(lines: list[str], spaces: bool = True) -> str:
    sample = [line for line in lines[:200] if not line.startswith(("#", "%"))] or lines

    def fit(separator: str) -> float:
        rows = list(split(sample, separator))
        width = usual_width(rows) if rows else 0
        return 0 if width < 2 else sum(len(row) == width for _, row in rows) / len(rows)

    # Spaces also occur inside fields and titles, so they count only if nothing else fits.
    best = max(_SEPARATORS[:-1], key=fit)
    return best if not spaces or fit(best) >= 0.5 or fit(best) >= fit(SPACES) else SPACES


def usual_width(rows: list[tuple[int, list[str]]]) -> int:
    data = [row for _, row in rows if not row[0].startswith(("#", "%"))] or [rows[-1][1]]
    widths = Counter(len(row) for row in data if len(row) > 1 or len(data) > 8)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _first_row(
    source: str, rows: list[tuple[int, list[str]]], width: int, data: Data
) -> tuple[int, bool]:
    """The index of the first row below any title and comments, and whether it is a header."""
    top = [row for _, row in rows[:_MAX_TITLE_LINES]]
    asked = {key.casefold() for key in (data.user, data.item, data.value) if isinstance(key, str)}
    if data.header is not False:
        for index, row in enumerate(top):
            row = row[1:] if row[0] in ("#", "%") and len(row) > width else row
            named = [cell for cell in row if meaning(cell) or cell.casefold() in asked]
            fits = len(row) == width or (
                len(row) == width - 1 and not any(r[-1] for r in top[index + 1 :])
            )
            if len(named) >= 2 and len(row) >= width - 1 and not any(map(is_number, row)):
                require(
                    fits,
                    f"The header of {source} names {len(row)} columns, but its rows have {width}.",
                )
                rows[index] = rows[index][0], row
                return index, True
            if (
                len(row) == width
                and any(map(is_number, row))
                and sum(map(bool, row)) > width // 2 + 1
            ):
                break

    body = [row for _, row in rows[len(rows) // 2 :] if len(row) == width]
    shapes = [{_shape(row[column]) for row in body} for column in range(width)]
    for index, row in enumerate(top):
        familiar = [_shape(cell) in seen for cell, seen in zip(row, shapes, strict=False)]
        if row[0].startswith(("#", "%")) and not familiar[0]:
            continue
        if len(row) == width and sum(map(bool, row)) >= 2:
            if data.header is not None:
                return index, data.header
            return index, _is_header(
                source, row, [r for _, r in rows[index + 1 :] if len(r) == width]
            )
        if familiar[0]:
            return index, False  # a short row of data, not a title: the reader will report it
    raise GrabiError(f"Cannot find where the rows of {source} begin.")


def _is_header(source: str, row: list[str], below: list[list[str]]) -> bool:
    numbered = [str(column) for column in range(len(row))]  # as pandas names columns
    if row == ["", *numbered[:-1]]:
        return True
    if row == numbered and len(row) > 2:
        raise _header_or_edge(source, row)
    if any(map(is_number, row)) or not below:
        return False
    columns = [[other[column] for other in below] for column in range(len(row))]
    if any(cell in column for cell, column in zip(row, columns, strict=True) if cell):
        return False
    alike = [_shape(cell) in map(_shape, column) for cell, column in zip(row, columns, strict=True)]
    if any(same and "9" in _shape(cell) for same, cell in zip(alike, row, strict=True)):
        return False
    if all(alike):
        raise _header_or_edge(source, row)
    return True


def _header_or_edge(source: str, row: list[str]) -> GrabiError:
    return GrabiError(
        f"Cannot tell whether {shown(', '.join(row))} in {source} names the columns or is an edge. "
        "Set data.header=true or data.header=false."
    )


def _shape(cell: str) -> str:
    """What ids of one kind have in common: "u17" and "u3" are both "a9"."""
    if is_number(cell):
        return "9"
    if re.search(r"\d", cell) and not re.search(r"\s", cell):
        return cell[0] * (not cell[0].isalnum()) + "a9"
    return re.sub(r"\w+", "a", cell)


def decimal_mark(source: str, cells: list[str], separator: str) -> str:
    """The decimal mark of a column of values."""
    marked = [cell for cell in cells if is_number(cell) and re.search("[.,]", cell)]
    for cell in marked:
        if not re.fullmatch(r"\D?[1-9]\d{0,2}[.,]\d{3}", cell):
            last = re.findall("[.,]", cell)[-1]
            return last if cell.count(last) == 1 else ".,"[last == "."]
    # Semicolons come from the countries where 1.234 is more than a thousand.
    doubtful = [cell for cell in marked if "," in cell or separator == ";"]
    if doubtful:
        raise GrabiError(
            f"The value {shown(doubtful[0])} in {source} may have decimals or thousands. "
            "Set data.decimal=dot or data.decimal=comma."
        )
    return "."
