"""The commonest request, for one known id on one rank, with no more Python than it needs.

A search takes a tenth of a millisecond, which is less than `queries` spends around it.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from grabi.data.directory import UNKNOWN, Directory
from grabi.data.ids import from_numpy, take
from grabi.serving.lists import Lists
from grabi.serving.server import Server

_ONE_LIST = np.arange(2)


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
    return _table(["user", "item"], users.directory, row, catalogue.directory, numbers[0], scores)


def neighbours(server: Server, item: Any, k: int) -> pa.Table | None:
    """None if this is a request for `queries`."""
    catalogue = server.catalogues["items"].by_cosine
    items = catalogue.directory
    if (row := _row(items, item)) == UNKNOWN:
        return None
    itself = Lists(_ONE_LIST, np.array([row], np.int32))
    numbers, scores = catalogue.best(catalogue.vectors[row : row + 1], itself, k)
    return _table(["item", "similar"], items, row, items, numbers[0], scores[0])


def _row(directory: Directory, given: Any) -> int:
    one = given[0] if type(given) is list and len(given) == 1 else given
    if type(one) in (int, np.int64, np.int32):
        return directory.row_of(b"%d" % one)
    return directory.row_of(one.encode()) if type(one) is str and one.isascii() else UNKNOWN


def _table(
    names: list[str],
    askers: Directory,
    row: int,
    partners: Directory,
    numbers: np.ndarray,
    scores: np.ndarray,
) -> pa.Table:
    count = len(numbers) if numbers[-1] != UNKNOWN else int(numbers.argmin())
    columns = [
        take(askers.quick_ids, np.array([row] * count, np.int32)),
        take(partners.quick_ids, numbers[:count]),
        from_numpy(np.arange(1, count + 1, dtype=np.int32)),
        from_numpy(scores[:count]),
    ]
    return pa.Table.from_arrays(columns, [*names, "rank", "score"])
