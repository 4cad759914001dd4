"""Turn the Python objects that hold features or titles into tables with a column of ids."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.data import ids
from grabi.data.readers.names import guess_role
from grabi.data.readers.side_schema import find_id_column
from grabi.data.readers.tables import as_table


def as_side_table(source: Any, role: str) -> pa.Table:
    """Convert a frame, a Series, a matrix, `(ids, matrix)`, a dict by id, or a list of rows.

    A matrix without ids has the id n in its row n.
    """
    is_pandas = type(source).__module__.startswith("pandas")
    if is_pandas:
        return _from_pandas(source.to_frame() if source.ndim == 1 else source, role)
    if _is_matrix(source):
        return _from_matrix(np.arange(source.shape[0]), source, role)
    if isinstance(source, tuple) and len(source) == 2 and _is_matrix(source[1]):
        return _from_matrix(source[0], source[1], role)
    if isinstance(source, Mapping):
        if _holds_columns(source, role):
            return _table({str(name): _column(cells) for name, cells in source.items()}.items())
        return _from_pairs([*source.items()], role)
    if isinstance(source, list | tuple) or type(source).__name__ in ("generator", "zip"):
        return _from_rows([*source], role)
    return as_table(source)


def from_sparse(cells: pa.Table, role: str, row_ids: pa.Array | None = None) -> pa.Table:
    """Give a row to each entry of a sparse matrix, which `as_table` has converted."""
    rows, columns, *values = cells.columns
    tags = pc.binary_join_element_wise("#", columns.cast(pa.string()), "")
    weights = values[0] if values else np.ones(len(cells))
    owners = rows if row_ids is None else row_ids.take(rows)
    return pa.table({role: owners, "tag": tags, "weight": weights})


def as_cell_text(cells: Iterable[Any]) -> pa.Array:
    """Write cells of mixed types as a text file would have them."""

    def text(cell: Any) -> str | None:
        if isinstance(cell, list | dict):
            return json.dumps(cell, ensure_ascii=False, default=str)
        return None if cell is None else str(cell)

    return pa.array(map(text, cells), pa.large_string())


def _is_matrix(source: Any) -> bool:
    is_array = type(source).__module__.startswith(("numpy", "torch")) or hasattr(source, "tocoo")
    return is_array and getattr(source, "ndim", 0) == 2


def _from_matrix(row_ids: Any, matrix: Any, role: str) -> pa.Table:
    column = ids.as_column(row_ids)
    require(
        len(column) == matrix.shape[0],
        f"There are {len(column):,} {role} ids for a matrix of {matrix.shape[0]:,} rows.",
    )
    if hasattr(matrix, "tocoo"):
        return from_sparse(as_table(matrix), role, column)
    cells = np.asarray(matrix.detach().cpu().float() if hasattr(matrix, "detach") else matrix)
    require(cells.shape[1], f"The matrix of the {role}s has no columns.")
    if cells.dtype.kind not in "biuf":  # rows of a table, which have their ids
        return _from_rows(cells.tolist(), role)
    flat = np.ascontiguousarray(cells, np.float64 if cells.dtype == np.float64 else np.float32)
    vectors = pa.FixedSizeListArray.from_arrays(ids.from_numpy(flat.reshape(-1)), cells.shape[1])
    return pa.table({role: column, "vector": vectors})


def _from_pandas(frame: Any, role: str) -> pa.Table:
    """An index without a name holds the ids if it is text, or if no column can."""
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    pairs = [(str(name), _column(cells)) for name, cells in frame.items()]
    if pairs and find_id_column([name for name, _ in pairs], role) is None:
        has_labels = frame.index.dtype.kind not in "iu" and frame.index.nlevels == 1
        if len(pairs) == 1 or has_labels or not _can_be_ids(pairs[0][1]):
            pairs.insert(0, (role, ids.as_column(frame.index)))
    return _table(pairs)


def _can_be_ids(column: pa.Array) -> bool:
    if pa.types.is_floating(column.type):
        return not (np.nan_to_num(column.to_numpy(zero_copy_only=False)) % 1).any()
    return not pa.types.is_nested(column.type)


def _holds_columns(source: Mapping, role: str) -> bool:
    """Whether a dict maps the names of columns to their cells, and not ids to their features."""
    is_column = [
        isinstance(name, str) and hasattr(cells, "__len__") and not isinstance(cells, str | Mapping)
        for name, cells in source.items()
    ]
    if not (is_column and all(is_column)):
        return False
    if any(name.casefold() == "id" or _names_ids(name) for name in source):
        return True
    # Under other names, the columns are longer than they are many, and the first has no repeats.
    first, lengths = _column(next(iter(source.values()))), {*map(len, source.values())}
    is_long = len(lengths) == 1 and len(first) > len(source) > 1
    return is_long and _can_be_ids(first) and len(ids.ordinary(first).unique()) == len(first)


def _names_ids(name: str) -> bool:
    guess = guess_role(name)
    return guess is not None and guess.role in ("user", "item") and len(name) > 1


def _from_rows(rows: list[Any], role: str) -> pa.Table:
    if all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row) or [role]
        return _table((str(name), _column([row.get(name) for row in rows])) for name in names)
    widths = {len(row) if isinstance(row, list | tuple) else 0 for row in rows}
    require(
        len(widths) == 1 and min(widths) > 1,
        f"Each row of the list of {role}s must have an id, and equally many other cells.",
    )
    if widths == {2}:
        return _from_pairs(rows, role)
    return _table((str(n), _column(cells)) for n, cells in enumerate(zip(*rows, strict=True)))


def _from_pairs(pairs: list[Any], role: str) -> pa.Table:
    """Each id has a cell, such as a title or a list, or a dict of its tags' weights or columns."""
    if not (pairs and all(isinstance(cell, Mapping) for _, cell in pairs)):
        return _table((str(n), _column([pair[n] for pair in pairs])) for n in (0, 1))
    entries = [(owner, str(name), value) for owner, cell in pairs for name, value in cell.items()]
    owners, names, values = (_column([entry[n] for entry in entries]) for n in range(3))
    return pa.table({role: owners, "feature": names, "value": values})


def _column(cells: Any) -> pa.Array:
    """Convert a column whose cells may be lists or arrays, with NaN for a blank."""
    if getattr(cells, "ndim", 1) == 2:
        return _from_matrix(range(len(cells)), cells, "item")["vector"].chunk(0)
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        if any(isinstance(cell, Iterable) and not isinstance(cell, str) for cell in cells):
            return as_cell_text(map(_plain, cells))
        return ids.as_column(cells)


def _plain(cell: Any) -> Any:
    if isinstance(cell, set | frozenset | tuple):
        return [*cell]
    return cell.tolist() if hasattr(cell, "tolist") else cell


def _table(named: Iterable[tuple[str, pa.Array]]) -> pa.Table:
    pairs = [*named]
    lengths = {len(column) for _, column in pairs}
    require(len(lengths) < 2, "The columns of the data differ in length.")
    return pa.Table.from_arrays([column for _, column in pairs], [name for name, _ in pairs])
