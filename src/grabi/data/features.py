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
    def read(
        cls, source: Any, side: str, encoding: str | None = None, named: bool | None = None
    ) -> "Features":
        """One row per tag, or one per id with columns of categories, lists and numbers.

        A lone column's features do without its name. `named` says which way a model has them.
        """
        table = read_table(source, side.removesuffix("s"), encoding, numbers=True)
        columns: dict[str, pa.Array] = {}
        for n, column in enumerate(table.columns):
            if n != table.key:
                columns |= _spread(bare(table.names[n]) if table.names else str(n), column)
        require(columns, f"The features of the {side} need a column of ids, and at least one more.")
        holders = table.ids
        if len(columns) > 1 and len(holders.unique()) < len(holders):
            holders, columns = _without_copies(holders, columns, side)
        coded = holders.dictionary_encode()
        owners, per_tag = ids.to_numpy(coded.indices), len(coded.dictionary) < len(coded)
        weights = None
        if len(columns) == 2 and (per_tag if named is None else not named):
            last = [*columns][-1]  # perhaps how strongly each tag applies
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
        rows, names, values, suits = zip(*parts, strict=True)
        suited = np.repeat(suits, [len(some) for some in rows])
        return cls(
            coded.dictionary,
            owners[np.concatenate(rows)],
            pa.concat_arrays(names),
            np.concatenate(values),
            suited,
        )


def _is_list(column: pa.Array) -> bool:
    return isinstance(column, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray)


def _spread(name: str, column: pa.Array) -> dict[str, pa.Array]:
    """A list of floats, such as an embedding, is a column of numbers for each of its places."""
    if not (_is_list(column) and pa.types.is_floating(column.type.value_type)):
        return {name: column}
    lengths = pc.list_value_length(column).drop_null().unique().to_pylist()
    require(len(lengths) == 1, f"The feature '{name}' holds lists of numbers of unequal lengths.")
    return {f"{name}.{place}": pc.list_element(column, place) for place in range(lengths[0])}


def _without_copies(
    holders: pa.Array, columns: dict[str, pa.Array], side: str
) -> tuple[pa.Array, dict[str, pa.Array]]:
    """A row that stands twice must not turn a table of ids into one of tags."""
    texts = [
        pc.binary_join(column.cast(pa.large_list(_TEXT)), pa.scalar("|", _TEXT))
        if _is_list(column)
        else _text(column, name)
        for name, column in columns.items()
    ]
    rows = pc.binary_join_element_wise(
        holders, *texts, pa.scalar("\x1f", _TEXT), null_handling="replace"
    )
    firsts = np.unique(ids.to_numpy(rows.dictionary_encode().indices), return_index=True)[1]
    holders = holders.take(firsts)
    if 0 < len(holders) - len(holders.unique()) < len(holders) / 10:
        logger.warning("A few %s have several rows of features, so each row counts as a tag.", side)
    return holders, {name: column.take(firsts) for name, column in columns.items()}


def _entries(
    name: str, column: pa.Array, per_tag: bool, weights: np.ndarray | None
) -> list[tuple[np.ndarray, pa.Array, np.ndarray, bool]]:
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
