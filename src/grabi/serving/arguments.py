"""The forms in which Python's callers give a history, or pairs to deny."""

import os
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers import as_input
from grabi.data.readers.catalogues import read_pairs
from grabi.serving.asking import Query
from grabi.serving.history import History
from grabi.serving.model import TrainedModel

VISITOR = "visitor"


def history_of(
    model: TrainedModel, query: Query, history: Any, add: Any, data: Data
) -> History | None:
    """A visitor without a name gets one in `query`."""
    if add is not None:
        require(history is None and query.ids is not None, "add needs users, and no history.")
        return History.of_items(query.ids, ids.text_of(add), model, adds=True)
    if history is None:
        return None
    if _is_a_list_of_ids(history):
        query.ids = ids.text_of(VISITOR) if query.ids is None else query.ids
        require(
            len(query.ids) == 1, "A list of items is one user's history. For more, give a table."
        )
        return History.of_items(query.ids, ids.text_of(history), model, adds=False)
    source = as_input(history)
    if hasattr(history, "tocoo") and query.ids is not None and len(query.ids) == history.shape[0]:
        source = _rows_for(query.ids, source)
    return History.read(source, data, model)


def pairs_in(deny: Any) -> tuple[pa.Array, pa.Array] | None:
    """Users and items side by side, unless `deny` lists only one side."""
    if isinstance(deny, os.PathLike):
        return read_pairs(os.fspath(deny))
    if (
        isinstance(deny, list | set)
        and deny
        and all(type(p) is tuple and len(p) == 2 for p in deny)
    ):
        users, items = map(ids.text_of, zip(*deny, strict=True))
        return users, items
    if (
        isinstance(deny, dict)
        or len(getattr(deny, "column_names", getattr(deny, "columns", []))) > 1
    ):
        named = not isinstance(deny, dict) or all(isinstance(key, str) for key in deny)
        pairs = read_pairs(deny) if named else None
        require(
            pairs, "deny takes ids, (user, item) tuples, or a table with columns `user` and `item`."
        )
        return pairs
    return None


def _is_a_list_of_ids(history: Any) -> bool:
    if isinstance(history, list | tuple | set | range):
        return not any(isinstance(one, os.PathLike | dict) for one in history)
    return (
        isinstance(history, pa.Array | pa.ChunkedArray) or len(getattr(history, "shape", ())) == 1
    )


def _rows_for(users: pa.LargeStringArray, matrix: pa.Table) -> pa.Table:
    """A matrix with a row for each of the users that were asked for, as implicit takes it."""
    asked, numbered = users.to_pylist(), [str(row) for row in range(len(users))]
    require(
        asked == numbered or sorted(asked) != sorted(numbered),
        "Cannot tell whether the history's rows are in the order of the users, or are their ids. "
        "Give a table with a column of users.",
    )
    return matrix.set_column(0, "user", users.take(np.asarray(matrix["user"])))
