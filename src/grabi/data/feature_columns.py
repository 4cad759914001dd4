"""Decide how a column of features is read. A model stores the decision, for later tables."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.data import feature_cells as cells
from grabi.data import ids
from grabi.data.feature_cells import Pieces
from grabi.data.readers.cells import LOCAL_NUMBER, NUMBER, excerpt

FEW = 32  # a column of whole numbers with at most this many values also gives tags
_SAMPLE = 1000
_CODE_NAME = re.compile(r"(ids?|idx|index|key|no|number|code|zip|isbn\d*|ean|upc|token)$")
_TEXT_NAME = re.compile("title|description|summary|overview|abstract|plot|synopsis|text$|^name$")
_SPREADSHEET_ERROR = r"^#[A-Z/0]+[!?]?$"
_RECORD = r"""^\[?\s*\{\s*['"][^'"]*['"]\s*:"""
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\pL*"
_OTHER_DATE = (
    rf"^(\d{{1,4}}[-/.]\d\d?[-/.]|\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?, )\d\d?(\d\d)?( \d\d?:.*)?$"
)


@dataclass(frozen=True)
class Column:
    """How one column is read.

    `kind` is `tags`, `flags` (true or false), `words`, `number`, `levels` (both a number and a
    tag), `date`, `vector`, `weight` (of each row's tags) or `unused`.
    """

    #: The header without case and punctuation, or the position if there is no header.
    name: str
    kind: str
    #: What its features are named after. The tags of a table's only column have no prefix.
    prefix: str = ""
    #: The characters between tags, and whether a cell may be a list in brackets.
    separators: str = ""
    brackets: bool = False
    #: The decimal mark of numbers that could have either.
    decimal: str | None = None
    #: The length of a vector.
    width: int = 1
    #: Whether it repeats one value in all the rows of an id, which then counts once.
    is_repeated: bool = False
    #: Why it is unused.
    reason: str = ""

    @property
    def number_names(self) -> list[str]:
        if self.kind == "vector":
            return [f"{self.name}.{index}" for index in range(self.width)]
        return [self.prefix or "number"] if self.kind in ("number", "levels", "date") else []


@dataclass(frozen=True)
class Cells:
    """A column of a table. `header` is its name as the user wrote it."""

    name: str
    header: str
    values: pa.Array
    #: The field separator of its file, and the decimal mark that the user has named.
    separator: str | None = None
    decimal: str | None = None

    def numbers(self, known_decimal: str | None = None) -> tuple[np.ndarray, str | None]:
        """Return a number or NaN for each row, and the decimal mark that they were read with."""
        if cells.is_numeric(self.values):
            return cells.typed_numbers(self.values), None
        amounts = cells.amounts_in(self.values)
        mark = cells.decimal_in(amounts, self.separator)
        if mark == "?":
            mark = self.decimal or known_decimal
            example = amounts.texts.filter(cells.matches(amounts.texts, r"\d[.,]\d"))[0]
            require(
                mark,
                f"The number {excerpt(example)} in the feature '{self.header}' may have decimals "
                "or thousands. Set data.decimal=dot or data.decimal=comma.",
            )
        return cells.numbers_in(amounts, len(self.values), mark or "."), mark

    def vectors(self, width: int | None = None) -> np.ndarray:
        """Return a row of numbers for each row. `width` is that of a model's vectors."""
        lists = self.values
        if cells.is_list(lists) and pa.types.is_integer(lists.type.value_type):
            lists = lists.cast(pa.large_list(pa.float64()), safe=False)
        lists = cells.float_lists(lists)
        require(lists is not None, f"The feature '{self.header}' must hold lists of numbers.")
        lengths = cells.list_lengths(lists)
        require(
            len(lengths) < 2,
            f"The feature '{self.header}' holds lists of numbers of unequal lengths, such as "
            f"{' and '.join(map(str, lengths[:2]))}.",
        )
        found = lengths[0] if lengths else width or 1
        require(
            width in (None, found),
            f"The feature '{self.header}' has lists of {found} numbers, but the model was "
            f"trained with {width}.",
        )
        return cells.vectors_in(lists, found)


def unused(name: str, reason: str) -> Column:
    return Column(name, "unused", reason=reason)


def infer_column(column: Cells, asked: str | None, per_tag: bool) -> Column:
    """Choose a column's reading. `asked` is the kind that the user has named, if any.

    `per_tag` says that an id has several rows, which differ in this column.
    """
    name, values = column.name, column.values
    if not cells.is_readable(values.type):
        return unused(name, f"it is of type {values.type!s:.40}, not text or numbers")
    if cells.is_float_list(values) and asked in (None, "number"):
        return _as_vector(column) or _as_tags(column)
    if cells.is_numeric(values) and asked in (None, "number"):
        return _as_number(column, asked, per_tag) or _as_tags(column)
    filled = cells.filled_cells(values)
    if not len(filled.rows):
        return unused(name, "it is empty")
    if asked == "words":
        return Column(name, "words")
    if asked == "number" and cells.is_list(values):
        return Column(name, "vector", width=column.vectors().shape[1])
    if asked == "tags" or cells.is_list(values):
        return _as_tags(column)
    return _infer_from_text(column, filled, asked, per_tag)


def _infer_from_text(column: Cells, filled: Pieces, asked: str | None, per_tag: bool) -> Column:
    name, step = column.name, len(filled.rows) // _SAMPLE + 1
    sample = Pieces(filled.rows[::step], filled.texts.take(np.arange(0, len(filled.rows), step)))
    if sample.share(_RECORD) > 0.5:
        return unused(name, "it holds records, not text or numbers")
    if sample.share(cells.ISO_DATE) > 0.9:
        return Column(name, "date")
    if sample.share(_OTHER_DATE) > 0.9:
        return unused(name, "its dates are not written as 2024-01-31")
    if sample.share("^(?i)(true|false)$") == 1:
        return Column(name, "flags")
    amounts = cells.amounts_in(sample.texts)
    is_plain = amounts.share(f"{LOCAL_NUMBER}|{_SPREADSHEET_ERROR}") > 0.5
    is_list = amounts.share(r"^\d+(,\s*\d+)*(, \d+|,\d+,(\d\d?|\d{4,})(,\d+)*)$") > 0
    is_list |= amounts.share(r"\d\.\d+[, ]+-?\d+\.\d") > 0.5 or name.endswith("seq")
    if asked or (is_plain and not is_list):
        if number := _as_number(column, asked, per_tag):
            return number
    elif sample.share(r"^[-+\d\s.,;|e\[\]{}()]*\d[.e][-+\d\s.,;|e\[\]{}()]*$") > 0.5 and (
        vector := _as_vector(column)
    ):
        return vector
    tags = _as_tags(column)
    return Column(name, "words") if _is_free_text(column, tags, sample, per_tag) else tags


def _as_vector(column: Cells) -> Column | None:
    """Lists of whole numbers of several lengths are tags."""
    if (lists := cells.float_lists(column.values)) is None:
        return None
    lengths = cells.list_lengths(lists)
    if len(lengths) > 1 and not (cells.typed_numbers(lists[:_SAMPLE].flatten()) % 1).any():
        return None
    if not lengths:
        return unused(column.name, "it is empty")
    return Column(column.name, "vector", width=replace(column, values=lists).vectors().shape[1])


def _as_number(column: Cells, asked: str | None, per_tag: bool) -> Column | None:
    """Return None if the cells are codes, or if too many of them are no numbers."""
    name, is_code = column.name, per_tag or bool(_CODE_NAME.search(column.name))
    strays = 0
    if not cells.is_numeric(column.values) and not asked:
        amounts = cells.amounts_in(column.values)
        if amounts.share(r"^0\d+$") or (is_code and not amounts.share(r"\.\d*[1-9]")):
            return None
        strays = cells.matches(amounts.texts, f"{NUMBER}|{LOCAL_NUMBER}|{_SPREADSHEET_ERROR}")
        strays = strays.false_count
    numbers, decimal = column.numbers()
    known = numbers[~np.isnan(numbers)]
    if asked:
        require(len(known), f"The feature '{column.header}' holds no numbers.")
    elif not len(known):
        return None if strays else unused(name, "it is empty")
    if asked or (known != np.trunc(known)).any():
        return Column(name, "number", decimal=decimal) if asked or strays < len(known) else None
    has_few = len(np.unique(known)) <= FEW
    if is_code or strays > (0 if has_few else len(known) / 9):
        return None
    return Column(name, "levels" if has_few else "number", decimal=decimal)


def _as_tags(column: Cells) -> Column:
    """A character separates tags, unless it occurs inside the tags of a surer kind of list."""
    filled = cells.filled_cells(column.values)
    if cells.is_list(column.values):
        whole, plain = filled.texts, filled.texts[:0]
    else:
        whole, plain = (some.texts.unique() for some in cells.bracketed(filled))
    separators = " " if column.name.endswith("tokenseq") else ""  # RecBole's name for a list
    for mark in cells.SEPARATORS:
        has_surer = cells.matches(plain, f"[{separators}]" if separators else "^$")
        inside = (pc.match_substring(some, mark) for some in (whole, plain.filter(has_surer)))
        if not any(found.true_count for found in inside):
            separators += mark
    return Column(column.name, "tags", separators=separators, brackets=True)


def _is_free_text(column: Cells, tags: Column, sample: Pieces, per_tag: bool) -> bool:
    """Whether cells are phrases, which would make tags that are long or that few ids share."""
    if sample.share(cells.BRACKETED) > 0.5:
        return False
    pieces = cells.tags_in(sample.texts, tags.separators.strip(), brackets=False)
    count = max(1, len(pieces.rows))
    gaps = pc.count_substring_regex(pieces.texts, r"[\s\p{Zs}]+|\p{Han}{2}")
    words = 1 + ids.to_numpy(gaps).sum() / count
    if words >= 5 or (_TEXT_NAME.search(column.name) and words > 1.2):
        return True
    if words < 1.5 or per_tag or sample.share("[|;]") > 0.3:
        return False
    everywhere = cells.tags_in(column.values, tags.separators, brackets=False).texts
    counts = ids.to_numpy(everywhere.value_counts().field("counts"))
    return 2 * int(np.count_nonzero(counts == 1)) > len(everywhere)
