"""Lists by the user's own ids, such as another tool's, and how well they match held-out edges.

All of this runs on one rank.
"""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.comm import ALONE
from grabi.config.data import Data
from grabi.config.parts import Measuring
from grabi.data.dataset import load_dataset
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import Edges
from grabi.data.ids import as_text
from grabi.data.readers import Input
from grabi.data.readers.names import guess_role, normalize_name
from grabi.data.readers.side_tables import read_table
from grabi.data.sparse_rows import SparseRows
from grabi.evaluation.held_out import HeldOut
from grabi.evaluation.metrics import DEFAULT_K, PER_USER, per_user
from grabi.models.seen import Seen
from grabi.native import arrays

#: The names of a column that orders a list, and whether its lowest value comes first.
_ORDERS = {"rank": True, "position": True, "score": False, "prediction": False, "rating": False}


@dataclass(frozen=True)
class GivenLists:
    """The users and items of all lists' entries. Each user's come best first."""

    users: pa.LargeStringArray
    items: pa.LargeStringArray

    @classmethod
    def read(cls, source: Any, what: str = "lists") -> "GivenLists":
        """Read a path or a table.

        Its `rank` orders the entries, or else its `score` or its rows.
        """
        table = read_table(os.fspath(source) if isinstance(source, os.PathLike) else source, "item")
        names, columns = [normalize_name(name) for name in table.names or []], {}
        order = next((name for name in _ORDERS if name in names), None)
        guesses = [
            (guess, n) for n, guess in enumerate(map(guess_role, table.names or [])) if guess
        ]
        for guess, n in sorted(guesses, reverse=True):
            columns[guess.role] = table.columns[n]
        require(
            {"user", "item"} <= columns.keys() and (order or len(names) == 2),
            f"{what} must have the columns `user`, `item` and `rank`, under a header.",
        )
        users, items = (as_text(columns[role]).fill_null("") for role in ("user", "item"))
        require(
            not any(pc.equal(ids, "").true_count for ids in (users, items)),
            f"{what} has an entry without a user or an item.",
        )
        if not order:
            return cls(users, items)
        try:
            keys = (
                table.columns[names.index(order)].cast(pa.float64()).to_numpy(zero_copy_only=False)
            )
        except pa.ArrowException:
            keys = np.array([np.nan])
        if np.isnan(keys).any():
            raise GrabiError(f"The column `{order}` of {what} must have a number in every row.")
        rows = np.argsort(keys if _ORDERS[order] else -keys, kind="stable")
        return cls(users.take(rows), items.take(rows))

    def top(self, k: int) -> "GivenLists":
        """The first k distinct items of each list, with each user's entries together."""
        users, items = (
            ids.dictionary_encode().indices.to_numpy() for ids in (self.users, self.items)
        )
        rows = np.sort(np.unique((users.astype(np.int64) << 32) + items, return_index=True)[1])
        rows = rows[np.argsort(users[rows], kind="stable")]
        rows = rows[_places(users[rows]) < k]
        return GivenLists(self.users.take(rows), self.items.take(rows))

    def matrix(self, users: Directory, items: Directory, k: int) -> tuple[np.ndarray, np.ndarray]:
        """A row of item numbers or UNKNOWN for each of `users`, and which of them have a list."""
        top = self.top(k)
        rows, places = (
            users.find(top.users),
            _places(top.users.dictionary_encode().indices.to_numpy()),
        )
        lists = np.full((len(users), places.max(initial=0) + 1), UNKNOWN, np.int32)
        known, are_listed = rows != UNKNOWN, np.zeros(len(users), bool)
        lists[rows[known], places[known]], are_listed[rows[known]] = (
            items.find(top.items)[known],
            True,
        )
        return lists, are_listed


def _places(users: np.ndarray) -> np.ndarray:
    """Each entry's place in its run of the sorted `users`, from 0."""
    return np.arange(len(users)) - np.searchsorted(users, users)


def metrics_by_user(lists: np.ndarray, hits: Edges, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `lists` that have some of the sorted `hits`, and their `PER_USER` metrics."""
    relevant = SparseRows(arrays.offsets(hits.users, len(lists)), hits.items)
    users = np.flatnonzero(counts := np.diff(relevant.starts))
    found = relevant.contain(users.repeat(lists.shape[1]), lists[users].ravel())
    return users, per_user(found.reshape(len(users), lists.shape[1]), counts[users], k)


def announce_misses(are_listed: np.ndarray, whose: str) -> int:
    """Say how many of the tested users have no list, and return that number."""
    if count := int(np.count_nonzero(~are_listed)):
        said = f"{count:,} of the {len(are_listed):,} test users have no list in {whose}"
        notify(ALONE, f"{said}, and count as misses.", warning=True)
    return count


def evaluate_lists(lists: Any, test: Input, data: Data, measuring: Measuring) -> dict[str, Any]:
    """The `metrics` of another tool's lists on some edges, and counts under `test`."""
    k = measuring.k or DEFAULT_K
    given, dataset = (
        GivenLists.read(lists).top(k),
        load_dataset(data.replace(holdout=0), 0, ALONE, test),
    )
    graph, itself = dataset.train, Seen(dataset.train, False, dataset.facts.dislike_below)
    hits = HeldOut.of(graph, itself, measuring.replace(keep_seen=True)).hits
    require(len(hits), "No test edge is a hit: each is a dislike. See min_hit.")
    items = graph.items.directory
    matrix, are_listed = given.matrix(graph.users.directory, items, k)
    users, values = metrics_by_user(matrix, hits, k)
    counts = {"edges": len(graph.edges), "cold_edges": 0, "users": len(users)}
    counts["users_without_a_list"] = announce_misses(are_listed[users], "lists")

    shown = given.items.filter(graph.users.directory.find(given.users) != UNKNOWN).unique()
    everything = len(items) + np.count_nonzero(items.find(given.items.unique()) == UNKNOWN)
    means = dict(zip(PER_USER, values.mean(0), strict=True)) | {"coverage": len(shown) / everything}
    return {"metrics": {f"{name}@{k}": float(mean) for name, mean in means.items()}, "test": counts}
