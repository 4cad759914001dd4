"""The edges that a request brings along, for users that the model need not know."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm.route import Route
from grabi.config.data import Data
from grabi.data import ids, ingest
from grabi.data.ages import user_ends
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.duplicates import merge_duplicates
from grabi.data.edges import Edges
from grabi.data.merging import decayed, floor_weights, move_signs_to_values
from grabi.data.readers import Input, Source
from grabi.data.readers.names import guess_value_kind
from grabi.data.values import resolved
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

        def read(data: Data) -> tuple[Source, list[pa.Table]]:
            opened, batches = ingest.open_batches(source, data, world)
            require(not opened.is_dynamic, "A history cannot have rows that remove edges.")
            return opened, list(ingest.at_owners(batches, world))

        data, (opened, arrived) = ingest.with_optional_times(read, data, world)
        rows, _ = ingest.account_for(opened, world)
        require(
            "value" in opened.extras or not rows or not model.family.ranker.predicts_ratings,
            f"A history for {model.algo.name} needs ratings.",
        )
        named = ids.as_text(model.users.directory.spelled(_ids(arrived, "user")))
        users, numbers = Directory.of(world, named, opened.id_types[0])
        edges = Edges(
            numbers,
            model.items.directory.find(_ids(arrived, "item")),
            **{f"{role}s": _column(arrived, role) for role in opened.batch_columns(data)},
        )
        # A user whose id was respelled may have another owner.
        edges = edges.map(Route(world, users.owners(numbers)).send)
        edges.users = edges.users - users.first
        if edges.values is None and model.fact("scale"):
            edges.values = np.full(len(edges), _usual_value(model), np.float32)
        elif data.value_kind == "auto" and edges.values is not None:  # the model knows only clicks
            edges.values = _as_clicks(edges.values, opened.value_name, data)
        move_signs_to_values(edges, data)
        return cls(users, _merged(edges, users, data, model))

    @classmethod
    def of_items(
        cls,
        users: pa.LargeStringArray,
        items: ids.Ids,
        model: TrainedModel,
        adds: bool,
        in_order: bool,
    ) -> "History":
        """Give each of `users` these `items` as history, at the default value. One rank only.

        Items that are `in_order` are oldest first, and otherwise one basket.
        """
        directory, _ = Directory.of(model.world, users, "string")
        numbers, places_back = np.unique(model.items.directory.find(items)[::-1], return_index=True)
        if len(numbers) and numbers[0] == UNKNOWN:
            notify(model.world, "The model has not seen some of these items.", warning=True)
            numbers, places_back = numbers[1:], places_back[1:]
        columns = {"items": numbers, "values": np.full(len(numbers), _usual_value(model), "f4")}
        if model.links:  # a second apart, and later than the time of 1 that an untimed edge gets
            end = max(model.fact("last_time") or 0, 1) + 1.0 + len(items)
            columns["times"] = end - places_back * in_order
        if len(directory) != 1:
            columns = {name: np.tile(column, len(directory)) for name, column in columns.items()}
        starts = len(numbers) * np.arange(len(directory) + 1)
        return cls(directory, UserEdges(Edges.in_runs(starts, columns), starts), adds)


def _usual_value(model: TrainedModel) -> float:
    """What an item in a history counts as if it has no value: the top rating, or a usual amount."""
    if scale := model.fact("scale"):
        return scale[1]
    high = model.family.predictor.scale.high
    return np.expm1(model.fact("mean_log_value") or np.log(2)) if high is None else high


def _as_clicks(values: np.ndarray, name: str, data: Data) -> np.ndarray:
    """For a model trained without values: turn ratings below mid-scale into -1, a dislike."""
    scale = resolved(data, name, values).scale if guess_value_kind(name) == "ratings" else None
    return np.where(values < sum(scale) / 2, -1, values).astype("f4") if scale else values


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
        now = user_ends(edges.times, edges.users, len(users.ids))
        now = now.clip(model.fact("last_time") or -np.inf)
        edges.weights = decayed(edges.weights, now[edges.users] - edges.times, data)
    places = np.flatnonzero(kept)
    edges = edges[places[((edges.users.astype(np.int64) << 32) + edges.items)[places].argsort()]]

    def name(some: Edges) -> list[str]:
        items = model.items.directory.fetch_ids(some.items)
        return users.ids.take(some.users).to_pylist() + items.to_pylist()

    merge_duplicates(edges, data.duplicates, model.world, name)
    floor_weights(edges, data)
    return UserEdges.of(edges, len(users.ids), model.seen.keeps_zeros)
