"""Detect the separator, the header and the decimal mark of delimited text."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from grabi.base.errors import GrabiError, require
from grabi.config.data import Data
from grabi.data.readers.cells import excerpt, is_number
from grabi.data.readers.names import guess_role

SPACES = " "  # any run of spaces and tabs
# Where several fit, the earlier wins: "1;2;3,5" has a decimal comma.
_SEPARATORS = ("\t", "::", ";", "|", ",", SPACES)
_MAX_TITLE_LINES = 50
_MIXED_BLANKS = re.compile(r"[a-z]?\d+( +[a-z]?\d[\d.]*)+(\t[\d. ]+)+\s*")  # "1 2 3<tab>4"


@dataclass
class Dialect:
    separator: str
    width: int
    skip: int  # how many lines come before the first row of data
    names: list[str] | None
    rows: list[list[str]]  # the first rows of data
    preamble: int = 0  # how many lines of titles and comments come before the table

    def __str__(self) -> str:
        name = {"\t": "tabs", SPACES: "spaces"}.get(self.separator, f"'{self.separator}'")
        above = f", from line {self.preamble + 1}" if self.preamble else ""
        return f"separated by {name}, {'with a' if self.names else 'no'} header{above}"


def split(
    lines: Iterable[str], separator: str, quotes: str = "auto"
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not empty, with the index of its first line.

    This is slow, and serves samples and error messages. A quote that is never closed is text.
    """
    lines, number = list(lines), 0
    plain = separator == SPACES or len(separator) > 1 or quotes == "none"
    pattern = re.compile("[ \t]+" if separator == SPACES else re.escape(separator))
    while number < len(lines):
        line, length = lines[number], 1
        if plain or '"' not in line:
            cells = pattern.split(line.strip() if separator == SPACES else line)
            cells = [re.sub('^"([^"]*)"$', r"\1", c) for c in cells] if '"' in line else cells
        else:
            cells, length = _quoted_row(lines, number, separator, quotes)
        if any(map(str.strip, cells)):
            yield number, [cell.strip() for cell in cells]
        number += length


def _quoted_row(lines: list[str], first: int, separator: str, quotes: str) -> tuple[list[str], int]:
    """Return a row's cells, and how many lines it takes."""
    escape = "\\" if quotes == "backslash" else None
    style: dict = {"delimiter": separator, "skipinitialspace": True, "escapechar": escape}
    with contextlib.suppress(csv.Error, ValueError):
        reader = csv.reader((lines[n] for n in range(first, len(lines))), strict=True, **style)
        return next(reader), reader.line_num
    with contextlib.suppress(csv.Error, ValueError):
        if lines[first].count('"') % 2 == 0:
            return next(csv.reader([lines[first]], **style)), 1
    return lines[first].split(separator), 1


def sniff(source: str, lines: list[str], data: Data) -> Dialect | None:
    """Detect the dialect of a log from its first lines. Return None if it has no rows."""
    separator = data.separator_text or best_separator(lines)
    rows = list(split(lines, separator, data.quotes))
    if not rows:
        return None
    width = usual_width(rows)
    require(
        width >= 2,
        f"Cannot find two columns in {source}: its line {rows[-1][0] + 1} is "
        f"{excerpt(lines[rows[-1][0]])}. Set data.separator.",
    )
    first, has_header = _find_first_row(source, rows, width, data)
    body, names = rows[first + has_header :], rows[first][1] if has_header else None
    if names and len(names) < width:
        # R has no name for its first column. Other tools end each row with a separator.
        names = ["", *names] if any(row[-1] for _, row in body) else [*names, ""]
    if has_header and body and re.fullmatch("[-:]+", "".join(body[0][1])):  # a Markdown rule
        body = body[1:]
    skip = body[0][0] if body else len(lines)
    return Dialect(
        separator, width, skip, names, [row for _, row in body if len(row) == width], rows[first][0]
    )


def best_separator(lines: list[str], spaces: bool = True) -> str:
    """Return the separator that gives the most rows of equal width."""
    sample = [line for line in lines[:200] if not line.startswith(("#", "%"))] or lines

    def fit(separator: str) -> float:
        rows = list(split(sample, separator))
        width = usual_width(rows) if rows else 0
        return 0 if width < 2 else sum(len(row) == width for _, row in rows) / len(rows)

    # Spaces also occur inside fields and titles, so they count only if nothing else fits.
    best = max(_SEPARATORS[:-1], key=fit)
    if spaces and best == "\t" and all(map(_MIXED_BLANKS.fullmatch, filter(None, sample))):
        return SPACES
    return best if not spaces or fit(best) >= 0.5 or fit(best) >= fit(SPACES) else SPACES


def usual_width(rows: list[tuple[int, list[str]]]) -> int:
    """Return the commonest number of fields, leaving out comments and titles."""
    data = [row for _, row in rows if not row[0].startswith(("#", "%"))] or [rows[-1][1]]
    widths = Counter(len(row) for row in data if len(row) > 1 or len(data) > 8)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _find_first_row(
    source: str, rows: list[tuple[int, list[str]]], width: int, data: Data
) -> tuple[int, bool]:
    """Return the index of the first row below titles and comments, and whether it is a header."""
    top = [row for _, row in rows[:_MAX_TITLE_LINES]]
    asked = {key.casefold() for key in (data.user, data.item, data.value) if isinstance(key, str)}
    body = [row for _, row in rows[len(rows) // 2 :] if len(row) == width]
    shapes = [{shape(row[column]) for row in body} for column in range(width)]

    def is_like_the_rest(row: list[str]) -> bool:
        return len(row) == width and all(map(set.__contains__, shapes, map(shape, row)))

    for index, row in enumerate(top if data.header is not False else []):
        row = row[1:] if row[0] in ("#", "%") and len(row) > width else row
        named = [cell for cell in row if guess_role(cell) or cell.casefold() in asked]
        if len(named) >= 2 and width - 1 <= len(row) and not any(map(is_number, row)):
            if 2 * len(named) < len(row) > width + 1:
                continue  # a sentence about the columns
            below = [other for other in top[index + 1 :] if len(other) == width]
            numbered = [other[0] for other in below] == [str(n + 1) for n in range(len(below))]
            require(
                len(row) == width
                or (len(row) < width and (numbered or not any(r[-1] for r in below))),
                f"{source}, line {rows[index][0] + 1}: the header names {len(row)} columns, but "
                f"the rows have {width}. See data.separator and data.header.",
            )
            if not data.header and any(map(is_like_the_rest, top[:index])):
                raise _header_or_edge(source, row)
            rows[index] = rows[index][0], row
            return index, True
        if len(row) == width and any(map(is_number, row)) and sum(map(bool, row)) > width // 2 + 1:
            break

    for index, row in enumerate(top):
        familiar = [shape(cell) in seen for cell, seen in zip(row, shapes, strict=False)]
        if is_comment(row, shapes) and not familiar[0]:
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


def is_comment(row: list[str], shapes: list[set[str]]) -> bool:
    """Whether a row is a comment. An id may start with `#` too, but then its row fits `shapes`."""
    if not row[0].startswith(("#", "%")):
        return False
    if len(row) != len(shapes) or not row[0][1:2].strip() or shapes[0] == {"9"}:
        return True
    return not any(
        "9" in shape(cell) and shape(cell) in shapes[n] for n, cell in enumerate(row) if n
    )


def _is_header(source: str, row: list[str], below: list[list[str]]) -> bool:
    """Whether a row of unknown words is a header, judged by how it differs from the rows below."""
    numbered = [str(column) for column in range(len(row))]  # as pandas names columns
    if row == ["", *numbered[:-1]]:
        return True
    if row == numbered and (
        len(row) > 2 or (len(below) > 4 and not any("0" in other for other in below))
    ):
        raise _header_or_edge(source, row)
    labels = row[1:]
    if len(labels) > 2 and all(map(is_number, labels)) and (not row[0] or guess_role(row[0])):
        raise GrabiError(
            f"{source} looks like a matrix, with a column for each item. Set data.format=matrix."
        )
    if any(map(is_number, row)) or not below:
        return False
    columns = [[other[column] for other in below] for column in range(len(row))]
    if any(cell in column for cell, column in zip(row, columns, strict=True) if cell):
        return False
    alike = [shape(cell) in map(shape, column) for cell, column in zip(row, columns, strict=True)]
    if any(same and "9" in shape(cell) for same, cell in zip(alike, row, strict=True)):
        return False
    if all(alike):
        raise _header_or_edge(source, row)
    return True


def _header_or_edge(source: str, row: list[str]) -> GrabiError:
    return GrabiError(
        f"Cannot tell whether {excerpt(', '.join(row))} in {source} names the columns or is an "
        "edge. Set data.header=true or data.header=false."
    )


def shape(cell: str) -> str:
    """Reduce a cell to its pattern of letters and digits: "u17" and "u3" both give "a9"."""
    if is_number(cell):
        return "9"
    if re.search(r"\d", cell) and not re.search(r"\s", cell):
        return "a9" if cell[0].isalnum() else f"{cell[0]}a9"
    return re.sub(r"\w+", "a", cell)


def decimal_mark(source: str, cells: list[str], separator: str) -> str | None:
    """Return the decimal mark of a column of numbers, or None if no cell has one."""
    marked = [cell for cell in cells if is_number(cell) and re.search("[.,]", cell)]
    for cell in marked:
        if not re.fullmatch(r"\D?[1-9]\d{0,2}[.,]\d{3}", cell):
            last = re.findall("[.,]", cell)[-1]
            return last if cell.count(last) == 1 else ".,"[last == "."]
    # Semicolons come from the countries where 1.234 is more than a thousand.
    ambiguous = [cell for cell in marked if "," in cell or separator == ";"]
    if ambiguous:
        raise GrabiError(
            f"The value {excerpt(ambiguous[0])} in {source} may have decimals or thousands. "
            "Set data.decimal=dot or data.decimal=comma."
        )
    return "." if marked else None
