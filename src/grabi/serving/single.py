"""The commonest requests, for one id or visitor on one rank, with no more Python than they need.

A search takes a tenth of a millisecond, which is less than `queries` spends around it.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import Edges
from grabi.data.ids import from_numpy, take, text_of
from grabi.serving.fold_in import fold_in
from grabi.serving.lists import Lists, Pasts
from grabi.serving.server import Server

_ONE_LIST = np.arange(2)
_PLAIN_COLUMNS = ["user", "item"], ["user", "item", "rating"]


def recommendations(server: Server, user: Any, k: int) -> pa.Table | None:
    """None if this is a request for `queries`."""
    model, users = server.model, server.model.users
    if (row := _row(users.directory, user)) == UNKNOWN or server.learned_nothing("users", row):
        return None
    if server.counts_repeats(keep_seen=False):
        return None
    seen, catalogue = model.pairs.lists("users"), server.catalogues["items"].by_score
    excluded = Lists(seen.starts[row : row + 2], seen.entries)
    numbers, scores = catalogue.best(users.vectors[row : row + 1], excluded, k)
    scores = model.scale.restored(scores[0] + np.float32(users.biases[row]))
    return _table(
        ["user", "item"], users.directory.quick_ids, row, catalogue.directory, numbers[0], scores
    )


def for_visitor(server: Server, history: Any, k: int) -> pa.Table | None:
    """None unless `history` is a dict of one user's distinct known items, and perhaps ratings."""
    model, items = server.model, server.model.items.directory
    if type(history) is not dict or [*history] not in _PLAIN_COLUMNS or not model.reads_plainly:
        return None
    users, asked, *rated = columns = history.values()
    if any(type(column) is not list or len(column) != len(users) for column in columns):
        return None
    if not users or type(users[0]) is not str or not users[0] or users.count(users[0]) < len(users):
        return None
    if {*map(type, asked)} not in ({int}, {str}) or not _are_ratings(rated, model.algo.task):
        return None
    numbers = items.find(text_of(asked))
    order = numbers.argsort()
    numbers = numbers[order]
    if numbers[0] == UNKNOWN or np.count_nonzero(numbers[1:] == numbers[:-1]):
        return None
    values = np.array(rated[0], np.float32)[order] if rated else None
    edges = Edges(np.zeros(len(numbers), np.int32), numbers, values)
    visitor = fold_in(server, Pasts(edges, len(numbers) * _ONE_LIST))
    if visitor.cold[0]:
        return None
    found, scores = server.catalogues["items"].by_score.best(visitor.vectors, visitor.excluded, k)
    scores = model.scale.restored(scores[0] + visitor.biases[0])
    return _table(
        ["user", "item"], text_of(users[:1]).cast(pa.string()), 0, items, found[0], scores
    )


def _are_ratings(columns: list[list], task: str) -> bool:
    if not columns:
        return task == "ranking"
    return all(type(value) in (int, float) and 0 < value < 1e30 for value in columns[0])


def neighbours(server: Server, item: Any, k: int) -> pa.Table | None:
    """None if this is a request for `queries`."""
    catalogue = server.catalogues["items"].by_cosine
    items = catalogue.directory
    if (row := _row(items, item)) == UNKNOWN:
        return None
    itself = Lists(_ONE_LIST, np.array([row], np.int32))
    numbers, scores = catalogue.best(catalogue.vectors[row : row + 1], itself, k)
    return _table(["item", "similar"], items.quick_ids, row, items, numbers[0], scores[0])


def _row(directory: Directory, given: Any) -> int:
    one = given[0] if type(given) is list and len(given) == 1 else given
    if type(one) in (int, np.int64, np.int32):
        return directory.row_of(b"%d" % one)
    return directory.row_of(one.encode()) if type(one) is str and one.isascii() else UNKNOWN


def _table(
    names: list[str],
    askers: np.ndarray | pa.Array,
    row: int,
    partners: Directory,
    numbers: np.ndarray,
    scores: np.ndarray,
) -> pa.Table:
    count = len(numbers) if numbers[-1] != UNKNOWN else int(numbers.argmin())
    columns = [
        take(askers, np.array([row] * count, np.int32)),
        take(partners.quick_ids, numbers[:count]),
        from_numpy(np.arange(1, count + 1, dtype=np.int32)),
        from_numpy(scores[:count]),
    ]
    return pa.Table.from_arrays(columns, [*names, "rank", "score"])
