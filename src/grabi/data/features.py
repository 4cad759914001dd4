"""Read the features of users or items, as the entries of a sparse matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.notices import logger
from grabi.data import ids
from grabi.data.readers.cells import NUMBER, excerpt
from grabi.data.readers.names import ID_SUFFIX, normalize_name
from grabi.data.readers.side_tables import read_entities

_FEW = 32  # a column of whole numbers with at most this many values also gives tags
_TEXT = pa.large_string()


@dataclass
class Features:
    """Entry e gives `ids[rows[e]]` the feature `names[e]`, with the value `values[e]`.

    A tag or a category is named `column=text`, and a number by its column alone. A cell that could
    be either gives both entries. `is_primary` marks those that fit the column as a whole, from
    which a new model takes its features. The others serve a model that read the column otherwise.
    """

    ids: pa.LargeStringArray
    rows: np.ndarray
    names: pa.LargeStringArray
    values: np.ndarray
    is_primary: np.ndarray

    @classmethod
    def none(cls) -> "Features":
        text = pa.array([], _TEXT)
        return cls(text, np.empty(0, np.int32), text, np.empty(0), np.empty(0, bool))

    @classmethod
    def read(
        cls, source: Any, side: str, encoding: str | None = None, named: bool | None = None
    ) -> "Features":
        """Read a table with a row for each tag, or a row for each id and a column for each feature.

        Features are named after their column only if there are several. `named` overrules that,
        to match a trained model.
        """
        table = read_entities(source, side.removesuffix("s"), encoding)
        columns: dict[str, pa.Array] = {}
        for n, column in enumerate(table.columns):
            if n != table.key:
                columns |= _expand_vectors(
                    normalize_name(table.names[n]) if table.names else str(n), column
                )
        require(columns, f"The features of the {side} need a column of ids, and at least one more.")
        row_ids = table.ids
        if len(columns) > 1 and len(row_ids.unique()) < len(row_ids):
            row_ids, columns = _drop_duplicate_rows(row_ids, columns, side)
        coded = row_ids.dictionary_encode()
        id_of_row, per_tag = ids.to_numpy(coded.indices), len(coded.dictionary) < len(coded)
        weights = None
        if len(columns) == 2 and (per_tag if named is None else not named):
            last = [*columns][-1]  # it may hold the weight of each tag
            if (
                not _is_list(columns[last])
                and not np.isnan(found := _numbers(_text(columns[last], last))).any()
            ):
                weights = found
                del columns[last]
        parts = [
            entry
            for name, column in columns.items()
            for entry in _entries(
                name if named or len(columns) > 1 else "", column, per_tag, weights
            )
        ]
        rows, names, values, is_primary = zip(*parts, strict=True)
        is_entry_primary = np.repeat(is_primary, [len(some) for some in rows])
        return cls(
            coded.dictionary,
            id_of_row[np.concatenate(rows)],
            pa.concat_arrays(names),
            np.concatenate(values),
            is_entry_primary,
        )


def _is_list(column: pa.Array) -> bool:
    return isinstance(column, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray)


def _expand_vectors(name: str, column: pa.Array) -> dict[str, pa.Array]:
    """Split a column of lists of floats, such as embeddings, into one column for each element."""
    if not (_is_list(column) and pa.types.is_floating(column.type.value_type)):
        return {name: column}
    lengths = pc.list_value_length(column).drop_null().unique().to_pylist()
    require(len(lengths) == 1, f"The feature '{name}' holds lists of numbers of unequal lengths.")
    return {f"{name}.{index}": pc.list_element(column, index) for index in range(lengths[0])}


def _drop_duplicate_rows(
    row_ids: pa.Array, columns: dict[str, pa.Array], side: str
) -> tuple[pa.Array, dict[str, pa.Array]]:
    """Drop repeated rows, which would make a table with a row per id look like a row per tag."""
    texts = [
        pc.binary_join(_text(column, name, pa.large_list(_TEXT)), pa.scalar("|", _TEXT))
        if _is_list(column)
        else _text(column, name)
        for name, column in columns.items()
    ]
    rows = pc.binary_join_element_wise(
        row_ids, *texts, pa.scalar("\x1f", _TEXT), null_handling="replace"
    )
    firsts = np.unique(ids.to_numpy(rows.dictionary_encode().indices), return_index=True)[1]
    row_ids = row_ids.take(firsts)
    if 0 < len(row_ids) - len(row_ids.unique()) < len(row_ids) / 10:
        logger.warning("A few %s have several rows of features, so each row counts as a tag.", side)
    return row_ids, {name: column.take(firsts) for name, column in columns.items()}


def _entries(
    name: str, column: pa.Array, per_tag: bool, weights: np.ndarray | None
) -> list[tuple[np.ndarray, pa.Array, np.ndarray, bool]]:
    """Return a column's rows, names, values and `is_primary`: once as tags, and once as numbers."""
    lists = column if _is_list(column) else pc.split_pattern(_text(column, name), "|")
    rows = np.asarray(pc.list_parent_indices(lists))
    cells = pc.utf8_trim_whitespace(_text(lists.flatten(), name))
    filled = (
        np.asarray(pc.match_substring_regex(cells, r"^(?i)(|nan|null|n/?a)$").fill_null(True)) == 0
    )
    rows, cells = rows[filled], cells.filter(filled)
    numbers = _numbers(cells)
    is_number = ~np.isnan(numbers)
    cells = pc.replace_substring_regex(cells, r"^(-?\d+)\.0+$", r"\1")

    is_numeric = is_number.all() and len(rows) <= len(column) and not per_tag
    is_numeric = is_numeric and not ID_SUFFIX.search(name)
    is_categorical = is_numeric and (numbers % 1 == 0).all() and len(np.unique(numbers)) <= _FEW
    if not per_tag and not is_number.all() and _looks_like_amounts(cells, numbers):
        example = excerpt(cells[int(is_number.argmin())])
        logger.warning(
            "The feature '%s' counts as categories, because %s is no number.", name, example
        )
    tags = pc.binary_join_element_wise(pa.scalar(name, _TEXT), cells, pa.scalar("=", _TEXT))
    tag_weights = np.ones(len(rows)) if weights is None else weights[rows]
    number_names = pa.repeat(pa.scalar(name or "number", _TEXT), is_number.sum())
    return [
        (rows, tags, tag_weights, bool(is_categorical or not is_numeric)),
        (rows[is_number], number_names, numbers[is_number], bool(is_numeric)),
    ]


def _looks_like_amounts(cells: pa.Array, numbers: np.ndarray) -> bool:
    """Whether a column is meant as numbers: mostly decimals or prices, or many whole numbers."""
    known = numbers[~np.isnan(numbers)]
    prices = pc.match_substring_regex(cells, r"^\p{Sc} ?[\d.,]+$|^[\d.,]+ ?\p{Sc}$").true_count
    if prices or (known % 1).any():
        return 2 * (len(known) + prices) > len(cells)
    return len(np.unique(known)) > _FEW and len(known) > 0.9 * len(cells)


def _text(column: pa.Array, name: str, kind: pa.DataType = _TEXT) -> pa.Array:
    try:
        return column.cast(kind)
    except pa.ArrowException:
        raise GrabiError(
            f"The feature '{name}' is of type {column.type}, not text or numbers."
        ) from None


def _numbers(cells: pa.Array) -> np.ndarray:
    """Parse text as float64. A cell that is not a finite number gives NaN."""
    found = pc.if_else(pc.match_substring_regex(cells, NUMBER), cells, None).cast("float64")
    numbers = found.to_numpy(zero_copy_only=False)
    return np.where(np.abs(numbers) < 1e30, numbers, np.nan)
