"""The layout of a table of features: what its rows stand for, and how each column is read."""

import difflib
import re
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError
from grabi.base.notices import logger
from grabi.data import feature_cells as cells
from grabi.data import ids
from grabi.data.feature_columns import Cells, Column, infer_column, unused
from grabi.data.readers.names import normalize_name
from grabi.data.readers.side_schema import find_column
from grabi.data.readers.side_tables import SideTable

_TAG_NAME = re.compile("tag|feature|token|term|word|label")
_WEIGHT_NAME = re.compile("weight|relevance|strength|score|count|value|tfidf|w")
_KEY_NAME = re.compile("feature|featurename|attribute|property|key")
_MOST_PIVOTED = 256  # with more names than this in `feature`, the names are tags
_KINDS = ("tags", "words", "number")


@dataclass(frozen=True)
class Rows:
    """A table of features. Row r describes `ids[owners[r]]`."""

    ids: pa.LargeStringArray
    owners: np.ndarray
    columns: list[Cells]
    has_header: bool

    @classmethod
    def of(cls, table: SideTable, decimal: str | None) -> "Rows":
        headers = table.names or [str(n) for n in range(len(table.columns))]
        places = [n for n in range(len(headers)) if n != table.key]
        names = _distinct_names([headers[n] for n in places])
        columns = [
            Cells(name, headers[n], table.columns[n], table.separator, decimal)
            for name, n in zip(names, places, strict=True)
        ]
        distinct, owners = ids.distinct_text(table.ids)
        return cls(distinct, owners, columns, table.names is not None)

    @property
    def is_key_value(self) -> bool:
        """Whether its columns are `feature` and `value`, so that each row names its feature."""
        names = [column.name for column in self.columns]
        is_named = len(names) == 2 and bool(_KEY_NAME.fullmatch(names[0])) and names[1] == "value"
        return is_named and not pa.types.is_nested(self.columns[0].values.type)

    @property
    def repeats(self) -> int:
        return len(self.owners) - len(self.ids)

    @property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.owners, return_index=True)[1]

    def pivoted(self) -> "Rows":
        """Give each name in `feature` a column, which is blank in the rows of other names."""
        keys, values = self.columns
        texts = keys.values.cast(cells.TEXT)
        headers = sorted(texts.drop_null().unique().to_pylist())
        columns = []
        for name, header in zip(_distinct_names(headers), headers, strict=True):
            others = ~ids.to_numpy(pc.equal(texts, header).fill_null(False))
            own = values.values.take(pa.array(np.arange(len(texts)), mask=others))
            columns.append(replace(values, name=name, header=header, values=own))
        return replace(self, columns=columns)

    def without_duplicates(self) -> "Rows":
        """Drop the rows that stand twice. In a table of one column, a repeat adds to a tag."""
        if not self.repeats or len(self.columns) < 2:
            return self
        repeated = np.flatnonzero(np.bincount(self.owners)[self.owners] > 1)
        codes = [_codes(column.values.take(repeated)) for column in self.columns]
        order = np.lexsort([*codes, self.owners[repeated]])
        is_new = np.diff(self.owners[repeated][order], prepend=-1) != 0
        for some in codes:
            is_new |= np.diff(some[order], prepend=-1) != 0
        if is_new.all():
            return self
        kept = np.delete(np.arange(len(self.owners)), repeated[order[~is_new]])
        columns = [replace(column, values=column.values.take(kept)) for column in self.columns]
        return replace(self, owners=self.owners[kept], columns=columns)

    def is_repeated(self, column: Cells) -> bool:
        """Whether all the rows of each id have the same cell in this column."""
        codes = _codes(column.values)
        return bool((codes == codes[self.first_rows][self.owners]).all())

    def has_several(self, column: Cells) -> bool:
        """Whether it is usual for an id to have several values in this column."""
        owners = self.owners[~ids.to_numpy(column.values.is_null())]
        return 10 * (len(owners) - len(np.unique(owners))) >= max(1, len(owners))


@dataclass(frozen=True)
class Layout:
    """How a model's features were read. Later tables are read in the same way."""

    columns: tuple[Column, ...] = ()
    is_pivoted: bool = False
    #: Whether `columns` has the unused ones too. Models of format 2 do not say which those were.
    is_complete: bool = True

    @classmethod
    def infer(cls, rows: Rows, chosen: list[str] | None, key: str) -> tuple["Layout", Rows]:
        """Return the layout, and the rows that it applies to. `chosen` is the value of `key`."""
        is_pivoted = rows.is_key_value and _holds_columns(rows)
        rows = (rows.pivoted() if is_pivoted else rows).without_duplicates()
        asked = _asked_kinds(rows, chosen, key)
        wanted = [column for column in rows.columns if column.name in asked]
        weights = wanted.pop() if not is_pivoted and _has_weights(rows, wanted, asked) else None
        columns = []
        for column in rows.columns:
            if column is weights:
                columns.append(Column(column.name, "weight", decimal=column.numbers()[1]))
            elif column.name not in asked:
                reason = f"{key} does not name it" if chosen else "it has no name"
                columns.append(unused(column.name, reason))
            else:
                is_repeated = bool(rows.repeats) and len(wanted) > 1 and rows.is_repeated(column)
                per_tag = bool(rows.repeats) and not is_repeated and rows.has_several(column)
                found = infer_column(column, asked[column.name], per_tag or weights is not None)
                prefix = column.name if len(wanted) > 1 else ""
                columns.append(replace(found, prefix=prefix, is_repeated=is_repeated))
        return cls(tuple(columns), is_pivoted), rows

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Layout":
        columns = tuple(Column(**column) for column in record["columns"])
        return cls(columns, record["is_pivoted"], record["is_complete"])

    @classmethod
    def from_names(cls, features: list[str]) -> "Layout":
        """Work out the layout of a model of format 2, which has only its features' names."""
        tagged = {name.partition("=")[0] for name in features if "=" in name}
        numeric = {name for name in features if "=" not in name}
        if numeric == {"number"} and not tagged - {""}:
            numeric = {""}
        vectors = [name.partition(".")[0] for name in numeric if "." in name]
        columns = [Column(name, "vector", width=vectors.count(name)) for name in sorted({*vectors})]
        for name in sorted(tagged | {name for name in numeric if "." not in name}):
            kind = "tags" if name not in numeric else "levels" if name in tagged else "number"
            columns.append(Column(name, kind, name, separators="|"))
        return cls(tuple(columns), is_complete=False)

    def record(self) -> dict[str, Any]:
        return asdict(self)

    def matched(self, rows: Rows) -> tuple["Layout", Rows]:
        """Pair a later table's columns with this layout's. Return a layout in the table's order."""
        rows = rows.pivoted() if self.is_pivoted and rows.is_key_value else rows
        rows, known = rows.without_duplicates(), {column.name: column for column in self.columns}
        if self._goes_by_position(rows):
            weight = Column("weight", "weight")
            return replace(self, columns=(*self.columns, weight)[: len(rows.columns)]), rows
        given = {column.name for column in rows.columns}
        missing = [c.name for c in self.columns if c.kind != "unused" and c.name not in given]
        unknown = [column for column in rows.columns if column.name not in known]
        for column in unknown if missing else []:
            close = difflib.get_close_matches(column.name, missing, 1)
            if close or self.is_complete or not given & {*known}:
                raise GrabiError(
                    f"The model knows no feature '{column.header}', and the table lacks "
                    f"'{(close or missing)[0]}'. Give the columns that it was trained with."
                )
        if missing and not self.is_pivoted:
            logger.warning("The table lacks the feature '%s'.", "', '".join(missing[:10]))
        reason = "the model was trained without it"
        columns = (known.get(column.name) or unused(column.name, reason) for column in rows.columns)
        return replace(self, columns=tuple(columns)), rows

    def _goes_by_position(self, rows: Rows) -> bool:
        """Names do not decide for a lone feature and its weights, or where a table has none."""
        own, given = [c.name for c in self.columns], [column.name for column in rows.columns]
        if {*own} <= {*given} or (self.is_pivoted and rows.has_header):
            return False
        is_lone = len(own) == 1 or [c.kind for c in self.columns[1:]] == ["weight"]
        if is_lone and len(given) == 2 and self.columns[0].kind == "tags":
            return _are_weights(rows.columns[1])
        if is_lone and len(given) == 1:
            return True
        has_no_names = not rows.has_header or all(map(str.isdigit, own))
        return self.is_complete and has_no_names and len(own) == len(given)


def _distinct_names(headers: list[str]) -> list[str]:
    """Normalize the headers. Those that become equal, as `C` and `C++` do, are numbered."""
    names: list[str] = []
    seen: dict[str, int] = {}
    for name in map(normalize_name, headers):
        seen[name] = seen.get(name, 0) + 1
        names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return names


def _codes(column: pa.Array) -> np.ndarray:
    """Number the cells so that equal ones have equal numbers. Vectors and records all get 0."""
    if cells.is_float_list(column) or not cells.is_readable(column.type):
        return np.zeros(len(column), np.int32)
    if cells.is_list(column):
        column = pa.array(map(repr, column.to_pylist()), cells.TEXT)
    column = column if cells.is_numeric(column) else column.cast(cells.TEXT)
    return ids.to_numpy(column.dictionary_encode(null_encoding="encode").indices)


def _holds_columns(rows: Rows) -> bool:
    """Whether `feature` names columns such as a price, and not tags whose weight is `value`."""
    keys, values = rows.columns
    count = len(np.unique(_codes(keys.values)))
    is_dense = len(rows.owners) > 0.9 * count * len(rows.ids)
    return count <= _MOST_PIVOTED and (is_dense or not _are_weights(values))


def _are_weights(column: Cells) -> bool:
    if cells.is_list(column.values) or not cells.is_readable(column.values.type):
        return False
    if cells.is_numeric(column.values):
        return True
    return cells.amounts_in(column.values).share(r"^[-+]?[\d.,]+([eE][-+]?\d+)?$|^#") > 0.99


def _has_weights(rows: Rows, wanted: list[Cells], asked: dict[str, str | None]) -> bool:
    """Whether the columns are a tag and its weight."""
    if len(wanted) != 2 or asked[wanted[1].name] or not _are_weights(wanted[1]):
        return False
    tag, weight = wanted
    if _WEIGHT_NAME.fullmatch(weight.name) and _TAG_NAME.match(tag.name):
        return True
    if not rows.repeats or rows.is_repeated(tag):
        return False
    if _WEIGHT_NAME.fullmatch(weight.name) or not rows.has_header:
        return True
    return rows.has_several(tag) and not rows.is_repeated(weight)


def _asked_kinds(rows: Rows, chosen: list[str] | None, key: str) -> dict[str, str | None]:
    """The names of the columns to read, each with the kind that the user has given it."""
    if not chosen:  # pandas writes its row numbers under no name
        named = [c.name for c in rows.columns if not re.fullmatch(r"(unnamed\d+)?", c.name)]
        return dict.fromkeys(named or [column.name for column in rows.columns])
    asked: dict[str, str | None] = {}
    headers = [column.header for column in rows.columns]
    for entry in chosen:
        header, _, kind = entry.rpartition(":")
        is_typed = kind in _KINDS and entry not in headers
        column = rows.columns[find_column(headers, header if is_typed else entry, key)]
        asked[column.name] = kind if is_typed else None
    return asked
