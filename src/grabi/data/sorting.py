"""Sort edges by user and then item, in little more memory than the edges take."""

from itertools import pairwise

import numpy as np

from grabi.data.edges import Edges
from grabi.native import arrays
from grabi.native.grouping import Grouping, add_counts, rows_of

_PARTS = 16  # few, as all are filled at once and each holds a partly empty huge page

Columns = dict[str, np.ndarray]


def sorted_edges(slabs: list[Edges], users: int, items: int) -> Edges:
    """Merge and sort `slabs`. They are emptied, so that each column is freed once it has moved."""
    tables = [{name: vars(slab).pop(name) for name in slab.names} for slab in slabs]
    if len(tables) == 1:
        return Edges.in_runs(_sort(tables[0], users, items), tables[0])

    # Sorting needs room for a copy, so many edges are sorted one range of users at a time.
    starts = np.zeros(users + 1, np.int64)
    for table in tables:
        add_counts(table["users"], starts[1:])
    starts = starts.cumsum()
    bounds = _equal_parts(starts)
    columns = _bucket_by_user_range(tables, bounds, starts)
    for first, stop in pairwise(bounds):
        span = slice(starts[first], starts[stop])
        part = {name: column[span] for name, column in columns.items()}
        part["users"] -= first
        _sort(part, stop - first, items)
        for name, column in part.items():
            columns[name][span] = column
    del columns["users"]
    return Edges.in_runs(starts, columns)


def sort_runs(starts: np.ndarray, columns: Columns, items: int) -> None:
    """Sort each user's run of edges by item, in place."""
    for first, stop in pairwise(_equal_parts(starts)):
        span = slice(starts[first], starts[stop])
        part = {name: column[span] for name, column in columns.items()}
        part["users"] = rows_of(starts[first : stop + 1] - span.start)
        _sort(part, stop - first, items)
        for name, column in part.items():
            columns[name][span] = column


def flipped_edges(edges: Edges, items: int) -> Edges:
    """Return the edges with users and items swapped, sorted again."""
    by_item = Grouping(edges.items, items)
    columns = {name: by_item(getattr(edges, name)) for name in edges.others if name != "items"}
    columns["items"] = by_item(edges.users) if edges.runs is None else by_item.rows(edges.runs)
    return Edges.in_runs(by_item.starts, columns)


def _equal_parts(starts: np.ndarray) -> np.ndarray:
    """Return the bounds of ranges of users that have about equally many edges."""
    firsts = starts.searchsorted(starts[-1] * np.arange(_PARTS) // _PARTS)
    return np.append(firsts, len(starts) - 1)


def _sort(columns: Columns, users: int, items: int) -> np.ndarray:
    """Sort `columns` in place. Remove the column `users`, and return each user's start instead."""
    grouping = Grouping(columns.pop("items"), items)
    for name in columns:
        columns[name] = grouping(columns[name])
    item_starts, grouping = grouping.starts, Grouping(columns.pop("users"), users)
    for name in columns:
        columns[name] = grouping(columns[name])
    columns["items"] = grouping.rows(item_starts)
    return grouping.starts


def _bucket_by_user_range(tables: list[Columns], bounds: np.ndarray, starts: np.ndarray) -> Columns:
    """Merge `tables` into one, grouped by the ranges of users between `bounds`, and empty them."""
    kinds = {name: np.result_type(*{table[name].dtype for table in tables}) for name in tables[0]}
    columns = {name: np.empty(starts[-1], kind) for name, kind in kinds.items()}
    parts, cursors = np.arange(_PARTS, dtype=np.uint8).repeat(np.diff(bounds)), starts[bounds[:-1]]
    for table in tables:
        by_part = Grouping(arrays.take(parts, table["users"]), _PARTS, cursors)
        for name, column in columns.items():
            by_part(table.pop(name).astype(column.dtype, copy=False), column)
        cursors = cursors + np.diff(by_part.starts)
    return columns
