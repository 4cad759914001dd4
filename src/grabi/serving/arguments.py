"""The forms in which Python's callers give ids, a history, or a filter."""

import os
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.text import public
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.directory import UNKNOWN
from grabi.data.ids import Ids
from grabi.data.readers import as_input
from grabi.data.readers.side_tables import read_id_file
from grabi.data.readers.tables import as_table
from grabi.models.trained import TrainedModel
from grabi.serving import filters
from grabi.serving.history import History
from grabi.serving.rules import Rules

_VISITOR = ids.text_of("visitor")


def history_of(
    model: TrainedModel, users: Ids | None, history: Any, add: Any, data: Data | None
) -> History | None:
    """Build the History that a call gives in `history` or in `add`, for its `users`."""
    if users is not None and (add is not None or history is not None):
        users = model.users.directory.spelled(users)
    if add is not None:
        require(history is None and users is not None, "add needs users, and no history.")
        return History.of_items(
            ids.as_text(users), ids.listed(add), model, adds=True, in_order=not isinstance(add, set)
        )
    if history is None:
        return None
    if _is_a_list_of_ids(history):
        users = _VISITOR if users is None else users
        require(len(users) == 1, "A list of items is one user's history. For more, give a table.")
        return History.of_items(
            ids.as_text(users),
            ids.listed(history),
            model,
            adds=False,
            in_order=not isinstance(history, set),
        )
    source = as_input(history)
    if hasattr(history, "tocoo") and users is not None and len(users) == history.shape[0]:
        source = _rows_for(ids.as_text(users), source)
    return History.read(source, data, model)


def checked_rules(given: Any) -> Rules | None:
    require(given is None or isinstance(given, Rules), "rules must be a grabi.Rules.")
    return given


def listed(given: Any, side: str) -> Ids | None:
    """The ids in an argument. Text is an id, and only a `Path` is a file of ids."""
    if isinstance(given, os.PathLike):
        return read_id_file(os.fspath(given), side.removesuffix("s"))
    return None if given is None else ids.listed(given)


def filter_in(model: TrainedModel, key: str, given: Any, side: str) -> Ids | None:
    """The ids of one `side` in `allow` or `deny`. A lone string must be an id of the model."""
    if isinstance(given, os.PathLike):
        return filters.read_filter(key, os.fspath(given), model, side)
    found = listed(given, side)
    if isinstance(given, str | bytes) and found is not None:
        require(
            model.side(side).directory.find(found)[0] != UNKNOWN,
            f"{key}={public(str(given))!r:.200} is no id of the model. Give several ids, or one "
            "that is not known yet, as a list, and a file as a pathlib.Path.",
        )
    return found


def pairs_in(model: TrainedModel, deny: Any) -> tuple[pa.Array, pa.Array] | None:
    """The users and the items of the pairs in `deny`, or None if it lists single ids."""
    if deny is None:
        return None
    if isinstance(deny, os.PathLike):
        return filters.read_pairs(os.fspath(deny), model)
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
        pairs = filters.read_pairs(as_table(deny), model) if named else None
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
    """Relabel row n of `matrix` as `users[n]`, which is the convention of `implicit`."""
    asked, numbered = users.to_pylist(), [str(row) for row in range(len(users))]
    require(
        asked == numbered or sorted(asked) != sorted(numbered),
        "Cannot tell whether the history's rows are in the order of the users, or are their ids. "
        "Give a table with a column of users.",
    )
    return matrix.set_column(0, "user", users.take(np.asarray(matrix["user"])))
