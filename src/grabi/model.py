"""The model as the Python API presents it."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.comm import ALONE
from grabi.config.algorithms import Algorithm
from grabi.config.data import Data
from grabi.config.jobs import EdgesCall
from grabi.config.keys import job_of
from grabi.data import ids
from grabi.data.dataset import read_log
from grabi.data.directory import UNKNOWN
from grabi.data.readers import as_input
from grabi.kernels.api import Scorer
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.native.threads import available_cores, limit
from grabi.serving import queries, single
from grabi.serving.history import History
from grabi.serving.metrics import Evaluation
from grabi.serving.model import TrainedModel
from grabi.serving.predictions import UNSEEN_PAIRS, numbers_of
from grabi.serving.server import Server
from grabi.storage.files import Location
from grabi.storage.output import SUMMARY, Output

_DEFAULT_READING = Data()


class Model:
    """A trained model, from `grabi.fit` or `grabi.load`. Threads and forked processes may share it.

    Ids go in and come out as your own, and 196 is the same id as "196".
    """

    def __init__(
        self, trained: TrainedModel, threads: int | None = None, scorer: Scorer | None = None
    ) -> None:
        self._trained = trained.gathered()
        self._server = Server(self._trained, scorer or CpuScorer())
        self._threads = threads or available_cores()
        #: The options that it was trained with.
        self.algo: Algorithm = trained.algo
        #: What summary.json says about its run.
        self.summary: dict[str, Any] = trained.summary

    def __repr__(self) -> str:
        return repr(self._trained)

    def __reduce__(self) -> tuple:
        """A copy makes its own tiles, for the CPU that it finds itself on."""
        return Model, (replace(self._trained, summary=self.summary), self._threads)

    def predict(self, users: Any, items: Any) -> np.ndarray:
        """The value of each (user, item) pair. One id on either side goes with all on the other.

        An id that was not in training adds nothing, which leaves the mean and the known bias.
        """
        with limit(self._threads):
            u, v = numbers_of(self._trained, users, items)
            require(
                len(u) == len(v) or 1 in (len(u), len(v)),
                f"Cannot pair {len(u)} users with {len(v)} items.",
            )
            if unknown := int(((u == UNKNOWN) | (v == UNKNOWN)).sum()):
                notify(ALONE, UNSEEN_PAIRS.format(unknown), warning=True)
            return self._server.predict(*np.broadcast_arrays(u, v))

    def recommend(
        self,
        users: Any = None,
        k: int = 10,
        *,
        history: Any = None,
        allow: Any = None,
        deny: Any = None,
        keep_seen: bool = False,
        flag_fallback: bool = False,
        **keys: Any,
    ) -> pa.Table:
        """`user`, `item`, `rank` and `score` of the best k items for `users`, or for all users.

        With `history`, edges in any form that `fit` takes, its users are folded in and `keys`
        say how to read it. A user of whom nothing is known gets the items with the highest bias
        or the most edges; `flag_fallback` adds a column that says so.
        """
        require(
            history is not None or not keys, f"{next(iter(keys), '')} can act only on a history."
        )
        with limit(self._threads):
            plain = history is allow is deny is None and not (keep_seen or flag_fallback)
            if plain and (table := single.recommendations(self._server, users, _length(k))):
                return table
            query = _query("users", users, k, allow, deny, keep_seen, flag_fallback)
            if history is not None:
                data = job_of(EdgesCall, keys, "recommend()").data if keys else _DEFAULT_READING
                history = History.read(as_input(history), data, self._trained.items.directory)
            return _joined(queries.recommendations(self._server, query, history))

    def recommend_users(
        self,
        items: Any = None,
        k: int = 10,
        *,
        allow: Any = None,
        deny: Any = None,
        keep_seen: bool = False,
    ) -> pa.Table:
        """`item`, `user`, `rank` and `score` of the best k users for `items`, or for all items."""
        with limit(self._threads):
            return _joined(
                queries.recommendations(
                    self._server, _query("items", items, k, allow, deny, keep_seen)
                )
            )

    def similar(
        self, items: Any = None, k: int = 10, *, allow: Any = None, deny: Any = None
    ) -> pa.Table:
        """`item`, `similar`, `rank` and `score` of the k items with the highest cosine."""
        with limit(self._threads):
            if allow is deny is None and (
                table := single.neighbours(self._server, items, _length(k))
            ):
                return table
            return _joined(queries.neighbours(self._server, _query("items", items, k, allow, deny)))

    def similar_users(
        self, users: Any = None, k: int = 10, *, allow: Any = None, deny: Any = None
    ) -> pa.Table:
        """`user`, `similar`, `rank` and `score` of the k users with the highest cosine."""
        with limit(self._threads):
            return _joined(queries.neighbours(self._server, _query("users", users, k, allow, deny)))

    def evaluate(self, test: Any, k: int | None = None, **keys: Any) -> dict[str, Any]:
        """`metrics` on some edges, the `baseline`'s, and counts of the cold ones under `test`."""
        call = job_of(EdgesCall, {"k": k, **keys}, "evaluate()")
        with limit(self._threads):
            graph = read_log(as_input(test), call.data, ALONE).graph
            evaluation = Evaluation(self._trained, graph, call.k, self._server.scorer)
            return evaluation.assess(self._trained, may_repeat=True)

    def vectors(self, side: str) -> pa.Table:
        """`id`, `degree`, `bias` and `vector` of all "users" or "items", as a model stores them."""
        require(side in ("users", "items"), f"side must be 'users' or 'items', not {side!r}.")
        table = self._trained.side(side).table()
        return table.take(pc.sort_indices(table["id"]))

    def save(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        """Write the model as a folder that `grabi.load` opens."""
        with (
            limit(self._threads),
            Output(Location.of(path), overwrite, ALONE).writing() as location,
        ):
            self._trained.write(location)
            if self.summary:
                (location / SUMMARY).write_json(self.summary)


def _joined(tables: Iterator[pa.Table]) -> pa.Table:
    first, *rest = tables
    return pa.concat_tables([first, *rest]) if rest else first


def _length(k: Any) -> int:
    if not (isinstance(k, int | np.integer) and k >= 1):
        raise GrabiError(f"k must be a whole number from 1, not {k!r}.")
    return int(k)


def _query(side: str, asked: Any, k: int, allow: Any, deny: Any, *flags: bool) -> queries.Query:
    lists = [None if given is None else ids.text_of(given) for given in (asked, allow, deny)]
    return queries.Query(side, lists[0], _length(k), lists[1], lists[2], *flags)
