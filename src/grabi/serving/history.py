"""The edges that a request brings along, for users that the model need not know."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.config.data import Data
from grabi.data import ids, ingest
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.duplicates import merge_duplicates
from grabi.data.edges import Edges
from grabi.data.merging import decayed
from grabi.data.readers import Input, Source
from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges

_COLUMNS = {"value": np.float32, "weight": np.float32, "target": np.bool_, "time": np.float64}


@dataclass(frozen=True)
class History:
    """`edges` has a row for each of the `users` that this rank owns.

    It replaces what the model knows of those users, unless it `adds` to that.
    """

    users: Directory
    edges: UserEdges
    adds: bool = False

    @classmethod
    def read(cls, source: Input, data: Data | None, model: TrainedModel) -> "History":
        """Read rows by `data`, and otherwise by the model's recipe. All ranks must call it."""
        data, world = model.recipe.reading(data), model.world
        opened, batches = ingest.open_batches(source, data, world)
        require(not opened.is_dynamic, "A history cannot have rows that remove edges.")
        arrived = list(ingest.at_owners(batches, world))
        rows, _ = ingest.account_for(opened, world)
        require(
            "value" in opened.extras or not rows or not model.family.ranker.predicts_ratings,
            f"A history for {model.algo.name} needs ratings.",
        )
        users, numbers = Directory.of(world, ids.as_text(_ids(arrived, "user")), opened.id_types[0])
        edges = Edges(
            numbers - users.first,
            model.items.directory.find(_ids(arrived, "item")),
            **{f"{role}s": _column(arrived, role) for role in _roles(opened, data)},
        )
        return cls(users, _merged(edges, users, data, model))

    @classmethod
    def of_items(
        cls, users: pa.LargeStringArray, items: ids.Ids, model: TrainedModel, adds: bool
    ) -> "History":
        """On one rank: each of `users` has had these items, and liked them as much as is usual."""
        directory, _ = Directory.of(model.world, users, "string")
        numbers, count = np.unique(model.items.directory.find(items)), len(directory)
        if len(numbers) and numbers[0] == UNKNOWN:
            notify(model.world, "The model has not seen some of these items.", warning=True)
            numbers = numbers[1:]
        usual = np.expm1(model.fact("mean_log_value") or np.log(2))
        value = model.family.ranker.scale.high if model.family.ranker.predicts_ratings else usual
        starts = len(numbers) * np.arange(count + 1)
        columns = {
            "items": np.concatenate([numbers] * (count or 1))[: starts[-1]],
            "values": np.full(starts[-1], value, "f4"),
        }
        return cls(directory, UserEdges(Edges.in_runs(starts, columns), starts), adds)


def _roles(opened: Source, data: Data) -> list[str]:
    events = {"weight": data.weights, "target": data.target} if "event" in opened.extras else {}
    return [role for role in _COLUMNS if role in opened.extras or events.get(role)]


def _ids(batches: list[pa.Table], role: str) -> ids.Ids:
    if len(batches) == 1:
        return ids.listed(batches[0][role])
    return pa.chunked_array(
        [ids.as_text(b[role]) for b in batches], "large_string"
    ).combine_chunks()


def _column(batches: list[pa.Table], role: str) -> np.ndarray:
    return np.concatenate([np.empty(0, _COLUMNS[role]), *(ids.to_numpy(b[role]) for b in batches)])


def _merged(edges: Edges, users: Directory, data: Data, model: TrainedModel) -> UserEdges:
    """Weight and merge the rows as training would have, without those of unknown items."""
    kept = edges.items != UNKNOWN
    if edges.weights is not None:
        kept &= edges.weights > 0
    if edges.times is not None and data.half_life:
        # Ages count back from the model's last row, or from the user's own if that is later.
        now = np.full(len(users.ids), model.fact("last_time") or -np.inf)
        np.maximum.at(now, edges.users, edges.times)
        edges.weights = decayed(edges.weights, now[edges.users] - edges.times, data.half_life)
    places = np.flatnonzero(kept)
    edges = edges[places[((edges.users.astype(np.int64) << 32) + edges.items)[places].argsort()]]

    def name(some: Edges) -> list[str]:
        items = model.items.directory.fetch_ids(some.items)
        return users.ids.take(some.users).to_pylist() + items.to_pylist()

    merge_duplicates(edges, data.duplicates, model.world, name)
    edges.times = None
    return UserEdges.of(edges, len(users.ids), model.seen.keeps_zeros)
