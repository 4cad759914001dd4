"""What is known of users or items, as the entries of a sparse table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.notices import logger
from grabi.data import ids
from grabi.data.readers.catalogues import read_table
from grabi.data.readers.cells import NUMBER, shown
from grabi.data.readers.names import IDENTIFIER, bare

_FEW = 32  # whole numbers with no more values than this are categories too
_TEXT = pa.large_string()


@dataclass
class Features:
    """Entry e gives `ids[rows[e]]` the feature `names[e]`, with the value `values[e]`.

    A tag or a category is named `column=text`, and a number by its column alone. A cell that could
    be either gives both entries, and `suits` says whether its column bears that reading out.
    """

    ids: pa.LargeStringArray
    rows: np.ndarray
    names: pa.LargeStringArray
    values: np.ndarray
    suits: np.ndarray

    @classmethod
    def none(cls) -> "Features":
        text = pa.array([], _TEXT)
        return cls(text, np.empty(0, np.int32), text, np.empty(0), np.empty(0, bool))

    @classmethod
    def read(cls, source: Any, side: str, encoding: str | None = None) -> "Features":
        """One row per tag, or one per id with columns of categories, lists and numbers."""
        table = read_table(source, side.removesuffix("s"), encoding, numbers=True)
        columns = {
            bare(table.names[n]) if table.names else str(n): column
            for n, column in enumerate(table.columns)
            if n != table.key
        }
        require(columns, f"The features of the {side} need a column of ids, and at least one more.")
        coded = table.ids.dictionary_encode()
        owners, per_tag = ids.to_numpy(coded.indices), len(coded.dictionary) < len(coded)
        weights = None
        if per_tag and len(columns) == 2:  # a tag, and perhaps how strongly it applies
            last = [*columns][-1]
            if not np.isnan(weights := _numbers(_text(columns[last], last))).any():
                del columns[last]
            else:
                weights = None
        parts = [
            entry
            for name, column in columns.items()
            for entry in _entries(name if len(columns) > 1 else "", column, per_tag, weights)
        ]
        rows, names, values, suits = zip(*parts, strict=True)
        suited = np.repeat(suits, [len(some) for some in rows])
        return cls(
            coded.dictionary,
            owners[np.concatenate(rows)],
            pa.concat_arrays(names),
            np.concatenate(values),
            suited,
        )


def _entries(
    name: str, column: pa.Array, per_tag: bool, weights: np.ndarray | None
) -> list[tuple[np.ndarray, pa.Array, np.ndarray, bool]]:
    listed = pa.types.is_list(column.type) or pa.types.is_large_list(column.type)
    lists = column if listed else pc.split_pattern(_text(column, name), "|")
    rows = np.asarray(pc.list_parent_indices(lists))
    cells = pc.utf8_trim_whitespace(_text(lists.flatten(), name))
    filled = (
        np.asarray(pc.match_substring_regex(cells, r"^(?i)(|nan|null|n/?a)$").fill_null(True)) == 0
    )
    rows, cells = rows[filled], cells.filter(filled)
    numbers = _numbers(cells)
    is_number = ~np.isnan(numbers)
    cells = pc.replace_substring_regex(cells, r"^(-?\d+)\.0+$", r"\1")

    measured = is_number.all() and len(rows) <= len(column) and not per_tag
    measured = measured and not IDENTIFIER.search(name)
    few = measured and (numbers % 1 == 0).all() and len(np.unique(numbers)) <= _FEW
    if not per_tag and len(np.unique(numbers[is_number])) > _FEW and 0.9 < is_number.mean() < 1:
        odd = shown(cells[int(is_number.argmin())])
        logger.warning("The feature '%s' counts as categories, because %s is no number.", name, odd)
    tags = pc.binary_join_element_wise(pa.scalar(name, _TEXT), cells, pa.scalar("=", _TEXT))
    strengths = np.ones(len(rows)) if weights is None else weights[rows]
    measure = pa.repeat(pa.scalar(name or "number", _TEXT), is_number.sum())
    return [
        (rows, tags, strengths, bool(few or not measured)),
        (rows[is_number], measure, numbers[is_number], bool(measured)),
    ]


def _text(column: pa.Array, name: str) -> pa.Array:
    try:
        return column.cast(_TEXT)
    except pa.ArrowException:
        raise GrabiError(
            f"The feature '{name}' is of type {column.type}, not text or numbers."
        ) from None


def _numbers(cells: pa.Array) -> np.ndarray:
    """NaN where a cell is no finite number."""
    found = pc.if_else(pc.match_substring_regex(cells, NUMBER), cells, None).cast("float64")
    numbers = found.to_numpy(zero_copy_only=False)
    return np.where(np.abs(numbers) < 1e30, numbers, np.nan)
