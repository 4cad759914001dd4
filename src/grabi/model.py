"""The model as the Python API presents it."""

import os
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.config.keys import job_of
from grabi.data import ids
from grabi.data.dataset import read_log
from grabi.data.directory import UNKNOWN
from grabi.data.readers import as_input
from grabi.scopes import check_call
from grabi.serving import model as core
from grabi.serving import queries
from grabi.serving.metrics import Evaluation
from grabi.serving.predictions import UNSEEN_PAIRS
from grabi.storage.files import Location
from grabi.storage.output import SUMMARY, Output


class Model(core.Model):
    """A trained model. Ids go in and come out as your own, and 196 is the same id as "196".

    `algo` holds its options, and `summary` what summary.json says about its run.
    """

    def predict(self, users: Any, items: Any) -> np.ndarray:
        """The value of each (user, item) pair. One id on either side goes with all on the other.

        An id that was not in training adds nothing, which leaves the mean and the known bias.
        """
        u, v = self.numbers("users", users), self.numbers("items", items)
        require(
            len(u) == len(v) or 1 in (len(u), len(v)),
            f"Cannot pair {len(u)} users with {len(v)} items.",
        )
        if unknown := int(((u == UNKNOWN) | (v == UNKNOWN)).sum()):
            notify(self.world, UNSEEN_PAIRS.format(unknown), warning=True)
        return self.predict_numbers(*np.broadcast_arrays(u, v))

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
        query = _query("users", users, k, allow, deny, keep_seen, flag_fallback)
        graph = None
        if history is not None:
            check_call("recommend", job := job_of(keys))
            graph = read_log(as_input(history), job.data, self.world, may_be_empty=True).graph
        return pa.concat_tables(queries.recommendations(self, query, graph))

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
        return pa.concat_tables(
            queries.recommendations(self, _query("items", items, k, allow, deny, keep_seen))
        )

    def similar(
        self, items: Any = None, k: int = 10, *, allow: Any = None, deny: Any = None
    ) -> pa.Table:
        """`item`, `similar`, `rank` and `score` of the k items with the highest cosine."""
        return pa.concat_tables(queries.neighbours(self, _query("items", items, k, allow, deny)))

    def similar_users(
        self, users: Any = None, k: int = 10, *, allow: Any = None, deny: Any = None
    ) -> pa.Table:
        """`user`, `similar`, `rank` and `score` of the k users with the highest cosine."""
        return pa.concat_tables(queries.neighbours(self, _query("users", users, k, allow, deny)))

    def evaluate(self, test: Any, k: int | None = None, **keys: Any) -> dict[str, Any]:
        """`metrics` on some edges, the `baseline`'s, and counts of the cold ones under `test`."""
        check_call("evaluate", job := job_of({"k": k, **keys}))
        graph = read_log(as_input(test), job.data, self.world).graph
        return Evaluation(self, graph, job.k).assess(self, may_repeat=True)

    def vectors(self, side: str) -> pa.Table:
        """`id`, `degree`, `bias` and `vector` of all "users" or "items", as a model stores them."""
        require(side in ("users", "items"), f"side must be 'users' or 'items', not {side!r}.")
        table = self.side(side).table()
        return table.take(pc.sort_indices(table["id"]))

    def save(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        """Write the model as a folder that `grabi.load` opens."""
        with Output(Location.of(path), overwrite, self.world).writing() as location:
            self.write(location)
            if self.summary:
                (location / SUMMARY).write_json(self.summary)

    @classmethod
    def presenting(cls, model: core.Model) -> "Model":
        whole = model.gathered()
        return cls(whole.algo, whole.scale, whole.users, whole.items, whole.seen, whole.summary)


def _query(side: str, asked: Any, k: int, allow: Any, deny: Any, *flags: bool) -> queries.Query:
    require(
        isinstance(k, int | np.integer) and k >= 1, f"k must be a whole number from 1, not {k!r}."
    )
    lists = [
        None if given is None else ids.as_text(ids.require_ids(given))
        for given in (asked, allow, deny)
    ]
    return queries.Query(side, lists[0], int(k), lists[1], lists[2], *flags)
