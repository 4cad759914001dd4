"""Read the features of users or items: tags and words as sparse entries, and numbers as tables."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.base.notices import logger
from grabi.config.data import Data
from grabi.data import feature_cells as cells
from grabi.data.feature_cells import TEXT, Pieces
from grabi.data.feature_columns import Cells, Column
from grabi.data.feature_layout import Layout, Rows
from grabi.data.readers.cells import excerpt
from grabi.data.readers.side_tables import read_entities

_BLOCK_NUMBERS = 1 << 20


@dataclass(frozen=True)
class Features:
    """Entry e gives `ids[rows[e]]` the tag or word `names[e]`, with the weight `values[e]`.

    A tag or a word is named `column=text`, and a number by its column alone.
    """

    ids: pa.LargeStringArray
    rows: np.ndarray
    names: pa.LargeStringArray
    values: np.ndarray
    #: Tables with a row for each id, and NaN for a blank. `number_names` names their columns.
    numbers: list[np.ndarray] = field(default_factory=list)
    number_names: list[str] = field(default_factory=list)
    layout: Layout = field(default_factory=Layout)
    #: The header of each of the layout's columns.
    headers: list[str] = field(default_factory=list)

    @classmethod
    def none(cls) -> "Features":
        text = pa.array([], TEXT)
        return cls(text, np.empty(0, np.int32), text, np.empty(0))

    @classmethod
    def read(
        cls, source: Any, side: str, data: Data | None = None, layout: Layout | None = None
    ) -> "Features":
        """Read a path or a frame by the keys in `data`, and in a model's `layout` if given."""
        role, data = side.removesuffix("s"), data or Data()
        key = f"data.{role}_features"
        table = read_entities(source, role, data, getattr(data, f"{role}_features_id"), f"{key}_id")
        if layout and not len(table.ids):
            return cls.none()
        rows = Rows.of(table, {"dot": ".", "comma": ","}.get(data.decimal or ""))
        require(
            rows.columns, f"The features of the {side} need a column of ids, and at least one more."
        )
        require(len(rows.ids), f"The table of features of the {side} has no rows.")
        if layout:
            layout, rows = layout.matched(rows)
        else:
            chosen = getattr(data, f"{role}_features_columns")
            layout, rows = Layout.infer(rows, chosen, f"{key}_columns")
        return _extract(rows, layout, role)

    def only(self, kept: np.ndarray) -> "Features":
        """The features of the ids that a mask marks."""
        if kept.all():
            return self
        entries = kept[self.rows]
        return replace(
            self,
            ids=self.ids.filter(kept),
            rows=(np.cumsum(kept) - 1)[self.rows[entries]],
            names=self.names.filter(entries),
            values=self.values[entries],
            numbers=[table[kept] for table in self.numbers],
        )

    @property
    def block_rows(self) -> int:
        """How many rows of numbers to work on at once, so that no step copies them all."""
        return _BLOCK_NUMBERS // max(1, len(self.number_names)) + 1

    def numbers_at(self, rows: slice | np.ndarray) -> np.ndarray:
        """Some rows of all the numbers, side by side in float64."""
        none = np.empty((len(self.ids), 0))
        return np.hstack([table[rows] for table in (none, *self.numbers)])


def _extract(rows: Rows, layout: Layout, role: str) -> Features:
    pairs = list(zip(layout.columns, rows.columns, strict=True))
    weights = np.ones(len(rows.owners))
    for column, given in pairs:
        require(
            column.kind == "unused" or cells.is_readable(given.values.type),
            f"The feature '{given.header}' is of type {given.values.type}, not text or numbers.",
        )
        if column.kind == "weight":
            weights = np.nan_to_num(_numbers(column, given, rows, role)[:, 0], nan=1)

    entries, names, numbers, number_names = [np.empty(0, int)], [pa.array([], TEXT)], [], []
    for column, given in pairs:
        if column.kind in ("unused", "weight") or given.values.null_count == len(given.values):
            continue
        if column.number_names:
            found = _numbers(column, given, rows, role)
            numbers.append(_mean_by_id(found, rows))
            number_names += column.number_names
            if column.kind != "levels":
                continue
            given = replace(given, values=pa.array(found[:, 0], from_pandas=True))
        tags = _tags(column, given.values)
        if column.is_repeated and rows.is_repeated(given):
            tags = tags.where(pa.array(np.isin(tags.rows, rows.first_rows)))
        prefix, sign = pa.scalar(column.prefix, TEXT), pa.scalar("=", TEXT)
        entries.append(tags.rows)
        names.append(pc.binary_join_element_wise(prefix, tags.texts, sign))

    at, headers = np.concatenate(entries), [given.header for given in rows.columns]
    sparse = rows.owners[at], pa.concat_arrays(names), weights[at].astype(np.float64)
    return Features(rows.ids, *sparse, numbers, number_names, layout, headers)


def _tags(column: Column, values: pa.Array) -> Pieces:
    if column.kind == "words":
        return cells.words_in(values)
    tags = cells.tags_in(values, column.separators, column.brackets)
    return Pieces(tags.rows, pc.utf8_lower(tags.texts)) if column.kind == "flags" else tags


def _numbers(column: Column, given: Cells, rows: Rows, role: str) -> np.ndarray:
    """Read a column of numbers, dates or vectors. A warning names the first bad cell."""
    if column.kind == "vector":
        return given.vectors(column.width)
    require(
        not cells.is_list(given.values),
        f"The feature '{given.header}' holds lists, but the model was trained with one value.",
    )
    is_date = column.kind == "date"
    numbers = cells.days_in(given.values) if is_date else given.numbers(column.decimal)[0]
    if not cells.is_numeric(given.values):
        filled = cells.amounts_in(given.values).rows
        if len(bad := filled[np.isnan(numbers[filled])]):
            logger.warning(
                "The feature '%s' of the %s %s is %s, which is no %s. It counts as blank%s.",
                given.header,
                role,
                excerpt(rows.ids[int(rows.owners[bad[0]])]),
                excerpt(given.values[int(bad[0])]),
                "date such as 2024-01-31" if is_date else "number",
                f", as do {len(bad) - 1:,} more such cells" if len(bad) > 1 else "",
            )
    return numbers[:, None]


def _mean_by_id(numbers: np.ndarray, rows: Rows) -> np.ndarray:
    """One row for each id. An id with several rows gets the mean of its numbers."""
    if not rows.repeats:
        return numbers
    means = numbers[rows.first_rows]
    repeated = np.flatnonzero(np.bincount(rows.owners)[rows.owners] > 1)
    repeated = repeated[np.argsort(rows.owners[repeated], kind="stable")]
    owners, starts = np.unique(rows.owners[repeated], return_index=True)
    some = numbers[repeated]
    counts = np.add.reduceat(~np.isnan(some), starts, dtype=np.int32)
    with np.errstate(invalid="ignore"):
        means[owners] = np.add.reduceat(np.nan_to_num(some), starts, dtype=np.float64) / counts
    return means
