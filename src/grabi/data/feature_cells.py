"""Read the cells of one column of features: as tags, words, numbers, dates or vectors.

A typed column and the text that a CSV file has for it give the same result.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError
from grabi.data import ids
from grabi.data.readers.cells import LOCAL_NUMBER, NUMBER, parse_numbers
from grabi.data.readers.dialect import decimal_mark

TEXT = pa.large_string()
#: What may separate tags, from the surest to the least sure.
SEPARATORS = "|;,"
#: `['red', 'a1']` as Python, NumPy and JSON write lists, or `{red,a1}` as sets and PostgreSQL do.
BRACKETED = r"""(?s)^(\[.*\]|\{.*\}|\(['"].*['"],?\)|set\(\))$"""
ISO_DATE = r"^\d{4}[-/]\d\d[-/]\d\d([T ]\d|$)"
_BLANK = r"^(?i)(|nan|null|n/?a)$"
_NO_NUMBER = r"^(?i)(none|nat|<na>|\\N|-+|\?)$"
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|BRL"
_UNIT = rf"^([-+]?)(?:{_CURRENCY})[\s\p{{Zs}}]*|[\s\p{{Zs}}]*(?:{_CURRENCY}|%)$"
_ELEMENT = re.compile(
    r"""\s*(?:(?:np\.str_\()?(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)')\)?|([^,]+))"""
)
_BLOCK_CELLS = 1 << 20
_LARGEST = 1e30
_FLOAT_LIST = pa.large_list(pa.float32())


class Pieces(NamedTuple):
    """Piece p is the text `texts[p]`, and comes from the row `rows[p]`."""

    rows: np.ndarray
    texts: pa.LargeStringArray

    def where(self, mask: pa.Array) -> "Pieces":
        return Pieces(self.rows[ids.to_numpy(mask)], self.texts.filter(mask))

    def split(self, pattern: str) -> "Pieces":
        lists = pc.split_pattern_regex(self.texts, pattern)
        return _filled(self.rows[np.asarray(pc.list_parent_indices(lists))], lists.flatten())

    def share(self, pattern: str) -> float:
        """The share of the pieces that match a pattern."""
        return matches(self.texts, pattern).true_count / max(1, len(self.texts))


def matches(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(texts, pattern).fill_null(False)


def is_list(column: pa.Array) -> bool:
    return isinstance(column, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray)


def is_float_list(column: pa.Array) -> bool:
    return is_list(column) and pa.types.is_floating(column.type.value_type)


def is_numeric(column: pa.Array) -> bool:
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def is_readable(kind: pa.DataType) -> bool:
    """Whether cells of this type are text, numbers or dates, or lists of those."""
    if pa.types.is_map(kind) or "binary" in str(kind):
        return False
    if hasattr(kind, "value_type"):
        return is_readable(kind.value_type)
    return not pa.types.is_nested(kind) and not isinstance(kind, pa.BaseExtensionType)


def filled_cells(column: pa.Array) -> Pieces:
    """The cells that are not blank, as text. A column of lists gives their elements."""
    rows = np.arange(len(column))
    while is_list(column):
        rows = rows.repeat(pc.list_value_length(column).fill_null(0).to_numpy())
        column = ids.ordinary(column.flatten())
    return _filled(rows, column.cast(TEXT))


def _filled(rows: np.ndarray, texts: pa.Array) -> Pieces:
    texts = pc.utf8_trim_whitespace(texts.fill_null(""))
    return Pieces(rows, texts).where(pc.invert(matches(texts, _BLANK)))


def tags_in(column: pa.Array, separators: str, brackets: bool) -> Pieces:
    """Split the cells at any of `separators`. With `brackets`, a cell may be a printed list."""
    tags = filled_cells(column)
    if not is_list(column):
        nothing = Pieces(tags.rows[:0], tags.texts[:0])
        listed, plain = bracketed(tags) if brackets else (nothing, tags)
        plain = plain.split(f"[{separators}]") if separators else plain
        rows = np.concatenate([plain.rows, listed.rows])
        tags = Pieces(rows, pa.concat_arrays([plain.texts, listed.texts]))
    return Pieces(tags.rows, pc.replace_substring_regex(tags.texts, r"^(-?\d+)\.0+$", r"\1"))


def bracketed(cells: Pieces) -> tuple[Pieces, Pieces]:
    """Return the elements of the cells that are printed lists, and the other cells."""
    is_listed = matches(cells.texts, BRACKETED)
    listed = cells.where(is_listed)
    coded = listed.texts.dictionary_encode()
    lists = pa.array(map(_elements, coded.dictionary.to_pylist()), pa.large_list(TEXT))
    elements = filled_cells(lists.take(coded.indices))
    return Pieces(listed.rows[elements.rows], elements.texts), cells.where(pc.invert(is_listed))


def _elements(cell: str) -> list[str]:
    inner = "" if cell == "set()" else cell[1:-1]
    if inner.lstrip().startswith("["):  # a list of lists
        inner = re.sub(r"^\s*\[|\]\s*$|\]\s*,?\s*\[", ",", inner)
    if re.fullmatch(r"[\d\s]+", inner):  # NumPy prints no commas
        return inner.split()
    found = _ELEMENT.findall(inner)
    return [_unescaped(one or other) or bare for one, other, bare in found if bare != "None"]


def _unescaped(text: str) -> str:
    def character(match: re.Match) -> str:
        return chr(int(match[1], 16)) if match[1] else match[2]

    halves = re.sub(r"\\(?:u([0-9a-fA-F]{4})|(.))", character, text)
    return halves.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def words_in(column: pa.Array) -> Pieces:
    """Split text into words in lower case. Each Chinese character is a word."""
    rows, texts = filled_cells(column)
    texts = pc.utf8_lower(pc.utf8_normalize(texts, "NFKC"))
    texts = pc.replace_substring_regex(texts, r"(\p{Han})", r" \1 ")
    return Pieces(rows, texts).split(r"[^\pL\pN\pM]+")


def amounts_in(column: pa.Array) -> Pieces:
    """The cells that may hold a number, without their currency or percent sign."""
    rows, texts = filled_cells(column)
    cells = Pieces(rows, texts).where(pc.invert(matches(texts, _NO_NUMBER)))
    return Pieces(cells.rows, pc.replace_substring_regex(cells.texts, _UNIT, r"\1"))


def decimal_in(amounts: Pieces, separator: str | None) -> str | None:
    """The decimal mark that the cells show. It is `?` if they allow both, and None without one."""
    marked = amounts.texts.filter(matches(amounts.texts, "[.,]")).unique()
    marked = marked.filter(matches(marked, LOCAL_NUMBER))
    try:
        return decimal_mark("", marked[:10_000].to_pylist(), separator or ",")
    except GrabiError:
        return "?"


def numbers_in(amounts: Pieces, length: int, decimal: str) -> np.ndarray:
    """A number for each of `length` rows. A row without a finite number gets NaN."""
    texts, numbers = amounts.texts, np.full(length, np.nan)
    if decimal != "." or matches(texts, NUMBER).false_count:
        local = parse_numbers(texts, decimal, pa.float64())
        found = pc.if_else(matches(texts, r"\d"), local, None)
    else:
        found = texts.cast(pa.float64())
    numbers[amounts.rows] = found.to_numpy(zero_copy_only=False)
    return np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)


def typed_numbers(column: pa.Array) -> np.ndarray:
    """The numbers of a typed column, with NaN for blanks. Floats are not copied if all are fine."""
    if column.type != pa.float32():
        column = column.cast(pa.float64(), safe=False)
    numbers = column.to_numpy(zero_copy_only=False)
    if numbers.min(initial=0) > -_LARGEST and numbers.max(initial=0) < _LARGEST:
        return numbers
    return np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)


def days_in(column: pa.Array) -> np.ndarray:
    """The days since 1970 of dates such as 2024-01-31. Any other row gets NaN."""
    rows, texts = filled_cells(column)
    texts = pc.replace_substring(pc.utf8_slice_codeunits(texts, 0, 10), "/", "-")
    dates = pc.strptime(texts, "%Y-%m-%d", "s", error_is_null=True)
    days = np.full(len(column), np.nan)
    days[rows] = dates.cast(pa.int64()).to_numpy(zero_copy_only=False) / 86400
    return days


def float_lists(column: pa.Array) -> pa.Array | None:
    """Return a column as lists of floats, or None if its cells are not such lists."""
    if is_list(column):
        return column if is_float_list(column) else None
    size = max(1, _BLOCK_CELLS * len(column) // max(1, column.nbytes))
    blocks = []
    for start in range(0, len(column), size):
        texts = pc.utf8_trim(column[start : start + size].cast(TEXT), "[]{}() \n")
        texts = pc.if_else(matches(texts, "^(?i)(|nan|null|none)$"), None, texts)
        try:
            blocks.append(pc.split_pattern_regex(texts, r"[\s,;|]+").cast(_FLOAT_LIST))
        except pa.ArrowInvalid:
            return None
    return pa.concat_arrays(blocks) if blocks else None


def list_lengths(lists: pa.Array) -> list[int]:
    """The distinct lengths of the lists that are not empty."""
    return [n for n in pc.list_value_length(lists).unique().to_pylist() if n]


def vectors_in(lists: pa.Array, width: int) -> np.ndarray:
    """A row of `width` numbers for each list. A row without a list gets NaN."""
    flat = typed_numbers(lists.flatten()).reshape(-1, width)
    if len(flat) == len(lists):
        return flat
    vectors = np.full((len(lists), width), np.nan, flat.dtype)
    vectors[pc.list_value_length(lists).fill_null(0).to_numpy() > 0] = flat
    return vectors
