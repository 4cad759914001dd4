"""The model as the Python API presents it."""

import html
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.comm import ALONE
from grabi.config.algorithms import Algorithm
from grabi.config.jobs import EdgesCall, FeaturesCall, UpdateCall
from grabi.config.keys import job_of
from grabi.config.parts import Titled
from grabi.data import ids
from grabi.data.dataset import read_graph
from grabi.data.directory import UNKNOWN
from grabi.data.edges import other
from grabi.data.features import Features
from grabi.data.readers import as_input
from grabi.evaluation.assessment import evaluate
from grabi.evaluation.held_out import HeldOut
from grabi.kernels.api import Scorer
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.models.trained import TrainedModel
from grabi.native.limits import available_cores
from grabi.native.threads import limit
from grabi.serving.arguments import checked_rules, filter_in, history_of, listed, pairs_in
from grabi.serving.predictions import UNSEEN_PAIRS, numbers_of, predictions
from grabi.serving.recommender import Recommender
from grabi.serving.request import Request
from grabi.serving.rules import Rules
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.output import Output
from grabi.updating.changes import updated, without

_SHOWN = ("id", "degree", "likes", "bias", "vector")


class Model:
    """A trained model, from `grabi.fit` or `grabi.load`. Threads and forked processes may share it.

    Ids go in and come out as your own, and 196 is the same id as "196".
    """

    def __init__(
        self, trained: TrainedModel, threads: int | None = None, scorer: Scorer | None = None
    ) -> None:
        self._trained = trained.gathered()
        self._recommender = Recommender(self._trained, scorer or CpuScorer())
        self._threads = threads or available_cores()
        #: The options that it was trained with.
        self.algo: Algorithm = trained.algo
        #: What summary.json says about its run.
        self.summary: dict[str, Any] = trained.summary

    def __repr__(self) -> str:
        return repr(self._trained)

    def __reduce__(self) -> tuple:
        """Pickle it without its caches, which a copy makes again for its own CPU."""
        return Model, (replace(self._trained, summary=self.summary), self._threads)

    def _repr_html_(self) -> str | None:
        """The report, for notebooks. A frame keeps its styles to itself."""
        from grabi.report.saving import report_of

        page = report_of(self._trained)
        frame = '<iframe sandbox srcdoc="{}" style="width: 100%; height: 40em; border: 0"></iframe>'
        return page and frame.format(html.escape(page))

    def predict(self, users: Any, items: Any = None) -> np.ndarray:
        """The value of each (user, item) pair. One id on either side goes with all on the other.

        A table of pairs may stand for both. An id that was not in training adds nothing, which
        leaves the mean and the known bias.
        """
        predict = partial(self._trained.family.predictor.predict, scorer=self._recommender.scorer)
        return self._for_pairs("prediction", predict, users, items)

    def uncertainty(self, users: Any, items: Any = None) -> np.ndarray:
        """For `bayes`: the standard deviation of the rating around each of those predictions."""
        return self._for_pairs(
            "uncertainty", self._trained.family.predictor.uncertainty, users, items
        )

    def recommend(
        self,
        users: Any = None,
        k: int = 10,
        *,
        history: Any = None,
        add: Any = None,
        allow: Any = None,
        deny: Any = None,
        keep_seen: bool | None = None,
        flag_fallback: bool = False,
        because: int | None = None,
        rules: Rules | None = None,
        titles: Any = None,
        **keys: Any,
    ) -> pa.Table:
        """`user`, `item`, `rank` and `score` of the best k items for `users`, or for all users.

        `history` is a list of one visitor's items, or edges in any form that `fit` takes, which
        `keys` say how to read. `add` lists items to join to the users' own. `deny` takes items, or
        user–item pairs. A user of whom nothing is known gets the items with the highest bias or the
        most likes; `flag_fallback` adds a column that says so.
        """
        data = job_of(EdgesCall, keys, "recommend()").data if keys else None
        require(history is not None or not keys, f"{', '.join(keys)} can act only on a history.")
        with limit(self._threads):
            asked = listed(users, "users")
            request = self._request(
                "users",
                asked,
                k,
                allow,
                deny,
                history=history_of(self._trained, asked, history, add, data),
                keep_seen=self._keeps_seen(keep_seen),
                flag_fallback=flag_fallback,
                rules=checked_rules(rules),
                because=None if because is None else _length(because, "because"),
            )
            return self._joined(self._recommender.recommend(request), titles)

    def recommend_users(
        self,
        items: Any = None,
        k: int = 10,
        *,
        allow: Any = None,
        deny: Any = None,
        keep_seen: bool | None = None,
        titles: Any = None,
    ) -> pa.Table:
        """`item`, `user`, `rank` and `score` of the best k users for `items`, or for all items."""
        with limit(self._threads):
            request = self._request(
                "items",
                listed(items, "items"),
                k,
                allow,
                deny,
                keep_seen=self._keeps_seen(keep_seen),
            )
            return self._joined(self._recommender.recommend(request), titles)

    def similar(
        self,
        items: Any = None,
        k: int = 10,
        *,
        allow: Any = None,
        deny: Any = None,
        together: bool = False,
        rules: Rules | None = None,
        titles: Any = None,
    ) -> pa.Table:
        """`item`, `similar`, `rank` and `score` of the k items with the highest cosine.

        With `together` there is one list, without `item`, for the items' mean direction.
        """
        with limit(self._threads):
            asked = listed(items, "items")
            request = self._request(
                "items",
                asked,
                k,
                allow,
                deny,
                "items",
                together=together,
                rules=checked_rules(rules),
            )
            return self._joined(self._recommender.similar(request), titles)

    def similar_users(
        self,
        users: Any = None,
        k: int = 10,
        *,
        allow: Any = None,
        deny: Any = None,
        together: bool = False,
    ) -> pa.Table:
        """`user`, `similar`, `rank` and `score` of the k users with the highest cosine."""
        with limit(self._threads):
            asked = listed(users, "users")
            request = self._request("users", asked, k, allow, deny, "users", together=together)
            return self._joined(self._recommender.similar(request))

    def explain(self, user: Any, item: Any, k: int = 3, *, titles: Any = None) -> pa.Table:
        """`user`, `item`, `because` and `share`: the k of the user's own items that count most."""
        with limit(self._threads):
            pair = ids.text_of(user), ids.text_of(item)
            return self._joined([self._recommender.explain(*pair, _length(k))], titles)

    def evaluate(
        self,
        test: Any,
        k: int | None = None,
        *,
        allow: Any = None,
        rules: Rules | None = None,
        **keys: Any,
    ) -> dict[str, Any]:
        """`metrics` on some edges, the `baseline`'s, and counts of the cold ones under `test`."""
        call, model = job_of(EdgesCall, {"k": k, **keys}, "evaluate()"), self._trained
        with limit(self._threads):
            graph = read_graph(as_input(test), model.recipe.reading(call.data), ALONE)
            allowed = filter_in(model, "allow", allow, "items")
            held_out = HeldOut.of(graph, model.seen, model.recipe.measuring(call)).allowing(allowed)
            return evaluate(model, held_out, self._recommender.scorer, checked_rules(rules))

    def update(self, rows: Any, epochs: int = 0, **keys: Any) -> "Model":
        """A model that has also learned these rows, which it reads as its log was read.

        It solves for the users and items that they touch. `epochs` adds passes over all edges.
        """
        call = job_of(UpdateCall, {"epochs": epochs, **keys}, "update()")
        with limit(self._threads):
            model = updated(self._trained, as_input(rows), call.data, call.again)
        if not epochs:
            return self._changed(model)

        from grabi.trainer.run.retraining import retrained  # late, as only this needs torch
        from grabi.trainer.run.run import open_run

        job = call.with_defaults(threads=self._threads)
        with open_run(job, ALONE) as run:
            return self._changed(retrained(model, job, run))

    def forget(self, users: Any = None, items: Any = None) -> "Model":
        """A model without these users and items, and without their edges."""
        given = {"users": listed(users, "users"), "items": listed(items, "items")}
        chosen = {side: some for side, some in given.items() if some is not None}
        require(chosen, "forget() needs users or items.")
        with limit(self._threads):
            return self._changed(without(self._trained, chosen))

    def add_items(self, features: Any, **keys: Any) -> "Model":
        """A model that also knows the new ones among these items, by their features.

        The columns are read as in training. `keys`, such as `encoding`, say how to read the file.
        """
        return self._with_ids("items", features, keys)

    def add_users(self, features: Any, **keys: Any) -> "Model":
        """A model that also knows the new ones among these users. See `add_items`."""
        return self._with_ids("users", features, keys)

    def vectors(self, side: str) -> pa.Table:
        """`id`, `degree`, `bias` and `vector` of all "users" or "items", as a model stores them."""
        require(side in ("users", "items"), f"side must be 'users' or 'items', not {side!r}.")
        table = self._trained.side(side).table()
        table = table.select([name for name in table.column_names if name in _SHOWN])
        return table.take(pc.sort_indices(table["id"]))

    def save(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        """Write the model as a folder that `grabi.load` opens."""
        from grabi.report.saving import save  # late, as a service never needs Jinja

        with limit(self._threads), Output(Location.of(path), overwrite, ALONE) as output:
            save(self._trained, output)

    def _for_pairs(self, column: str, compute: Callable, users: Any, items: Any) -> np.ndarray:
        model, scorer = self._trained, self._recommender.scorer
        with limit(self._threads):
            if items is None:
                tables = predictions(model, scorer, None, as_input(users), column == "uncertainty")
                return np.concatenate([table[column].to_numpy() for table in tables if table])
            u, v = numbers_of(model, users, items)
            require(
                len(u) == len(v) or 1 in (len(u), len(v)),
                f"Cannot pair {len(u)} users with {len(v)} items.",
            )
            if unknown := int(((u == UNKNOWN) | (v == UNKNOWN)).sum()):
                notify(ALONE, UNSEEN_PAIRS.format(unknown), warning=True)
            return compute(*np.broadcast_arrays(u, v))

    def _keeps_seen(self, given: bool | None) -> bool:
        return self._trained.recipe.keys.get("keep_seen", False) if given is None else given

    def _request(
        self,
        side: str,
        asked: Any,
        k: Any,
        allow: Any,
        deny: Any,
        results: str | None = None,
        **options: Any,
    ) -> Request:
        """The lists hold ids of the side `results`, which is the other side unless it is given."""
        model, results = self._trained, results or other(side)
        pairs = pairs_in(model, deny)
        allowed = filter_in(model, "allow", allow, results)
        denied = None if pairs else filter_in(model, "deny", deny, results)
        return Request(side, asked, _length(k), allowed, denied, pairs, **options)

    def _joined(self, tables: Iterable[pa.Table], titles: Any = None) -> pa.Table:
        first, *rest = tables
        table = pa.concat_tables([first, *rest]) if rest else first
        if titles is None:
            return table
        known = Titles(Titled(titles=titles), ALONE)
        known.require_some_of(self._trained.items.directory)
        return known.joined(table)

    def _with_ids(self, side: str, source: Any, keys: dict[str, Any]) -> "Model":
        model, known = self._trained, self._trained.family.predictor.feature_map(side)
        data = model.recipe.reading_features(job_of(FeaturesCall, keys, f"add_{side}()").data)
        with limit(self._threads):
            features = Features.read(_path_or_table(source), side, data, known.layout)
            known.check_later_table(features, side)
            larger = model.with_ids(side, features)
        added = len(larger.side(side).directory) - len(model.side(side).directory)
        notify(ALONE, f"Added {added:,} {side}, and knew {len(features.ids) - added:,} already.")
        return self._changed(larger)

    def _changed(self, trained: TrainedModel) -> "Model":
        return Model(trained, self._threads, self._recommender.scorer)


def _path_or_table(given: Any) -> Any:
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def _length(k: Any, name: str = "k") -> int:
    if not (isinstance(k, int | np.integer) and k >= 1):
        raise GrabiError(f"{name} must be a whole number from 1, not {k!r}.")
    return int(k)
