"""The forms in which Python's callers give ids, a history, or pairs to deny."""

import os
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.ids import Ids
from grabi.data.readers import as_input
from grabi.data.readers.side_tables import read_id_file, read_pairs
from grabi.models.trained import TrainedModel
from grabi.serving.history import History

_VISITOR = ids.text_of("visitor")


def history_of(
    model: TrainedModel, users: Ids | None, history: Any, add: Any, data: Data | None
) -> History | None:
    """Build the History that a call gives in `history` or in `add`, for its `users`."""
    if add is not None:
        require(history is None and users is not None, "add needs users, and no history.")
        return History.of_items(ids.as_text(users), ids.listed(add), model, adds=True)
    if history is None:
        return None
    if _is_a_list_of_ids(history):
        users = _VISITOR if users is None else users
        require(len(users) == 1, "A list of items is one user's history. For more, give a table.")
        return History.of_items(ids.as_text(users), ids.listed(history), model, adds=False)
    source = as_input(history)
    if hasattr(history, "tocoo") and users is not None and len(users) == history.shape[0]:
        source = _rows_for(ids.as_text(users), source)
    return History.read(source, data, model)


def listed(given: Any, side: str) -> Ids | None:
    """The ids in an argument. Text is an id, and only a `Path` is a file of ids."""
    if isinstance(given, os.PathLike):
        return read_id_file(os.fspath(given), side.removesuffix("s"))
    return None if given is None else ids.listed(given)


def pairs_in(deny: Any) -> tuple[pa.Array, pa.Array] | None:
    """The users and the items of the pairs in `deny`, or None if it lists single ids."""
    if deny is None:
        return None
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
        return not any(issubclass(kind, os.PathLike | dict) for kind in {*map(type, history)})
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
