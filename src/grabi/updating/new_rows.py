"""Read new rows by a model's recipe, and merge them with its edges as one training would have.

All ranks must call each function.
"""

from dataclasses import dataclass, replace

import numpy as np

from grabi.base.errors import require
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data.ages import usual_end
from grabi.data.duplicates import merge_duplicates
from grabi.data.edges import STORED, Edges
from grabi.data.graph import Graph
from grabi.data.hashing import digest
from grabi.data.ingest import read_log
from grabi.data.merging import RECENT_SHARE, Merger, decayed, floor_weights
from grabi.data.readers import Input
from grabi.models.trained import TrainedModel
from grabi.updating.edge_table import EdgeTable, pair_codes

_SAME_TIME = 1e-6  # seconds, which is more than a float64 rounds a date by
_SAMPLED_TIMES = 1 << 17


@dataclass(frozen=True)
class NewRows:
    """Rows with ids of their own, times in seconds, and weights that have not aged yet."""

    graph: Graph
    data: Data

    @classmethod
    def read(cls, source: Input, data: Data | None, model: TrainedModel) -> "NewRows":
        data = model.recipe.updating(data or Data()).with_defaults(keep_times=True)
        graph, reading = read_log(source, data, model.world)
        require(not reading.is_dynamic, "An update cannot remove edges. Use `grabi forget`.")
        has_values = model.fact("has_values")
        require(
            reading.has_values or not has_values or model.fact("values") == "ones",
            "The model was trained with values, and these rows have none. Name them in data.value.",
        )
        require(
            has_values or not reading.has_values or model.seen.graph.edges.values is not None,
            "The model was trained without values. To ignore these rows', pass data.value=none.",
        )
        graph = Merger(reading, reading.data).counted_rows(graph)
        if (steps := graph.edges.times) is not None:
            graph.edges.times = reading.timeline.origin + steps / reading.timeline.steps_per_second
        return cls(graph, reading.data)

    def digest(self) -> str:
        """The same for the same rows, in any order and on any layout."""
        graph, edges = self.graph, self.graph.edges
        keys = graph.users.keys, graph.items.keys
        total = digest(*keys, edges)
        if edges.times is not None:
            within_a_month = (edges.times.round(3) % 2**22).astype(np.float32)
            total += 3 * digest(*keys, Edges(edges.users, edges.items, within_a_month))
        return f"{sum(graph.group.all_gather(total)) % 2**64:016x}"


def already_learned(rows: Edges, table: EdgeTable) -> np.ndarray:
    """Which rows the table's edges were made of, as far as their times show.

    A row with just the time of its pair's edge shows that the two logs overlap. Without one, an
    earlier row has only arrived late.
    """
    if rows.times is None or "times" not in table.columns:
        return np.zeros(len(rows), bool)
    old, _ = table.edges_of(np.unique(rows.users))
    places = np.searchsorted(pair_codes(old), pair_codes(rows))
    are_known = np.append(pair_codes(old), -1)[places] == pair_codes(rows)
    assert old.times is not None
    later_by = np.where(are_known, rows.times - np.append(old.times, 0)[places], np.inf)
    overlap = table.users.group.all_sum((abs(later_by) <= _SAME_TIME).sum())
    return (later_by <= _SAME_TIME) & bool(overlap)


def merged(
    rows: Edges, table: EdgeTable, data: Data, last_time: float | None
) -> tuple[EdgeTable, float | None]:
    """The table with these rows, and the time that its ages then count back from."""
    world, stored, now = table.users.group, table.columns.get("times"), last_time
    if rows.times is not None and last_time is not None:
        earlier = np.array([last_time]) if stored is None else stored[:: _stride(stored)]
        end = usual_end(np.append(earlier, rows.times), world, data.half_life)
        now = max(last_time, end)
    elif stored is not None and last_time is not None:
        now = last_time + 1  # rows without times come just after all others
    if data.half_life and now is not None and last_time is not None and rows.times is not None:
        rows = rows.with_columns(weights=decayed(rows.weights, now - rows.times, data))
        ageing = decayed(None, now - last_time, data)
        if stored is not None:  # an edge may be at its floor, or later than `last_time`
            ageing = decayed(None, now - stored, data) / decayed(None, last_time - stored, data)
        aged = table.columns["weights"] * ageing
        table = replace(table, columns=table.columns | {"weights": aged})

    old, _ = table.edges_of(np.unique(rows.users))
    edges = _concatenated(old, rows, now, goes_by_times=data.duplicates == "latest")
    edges = edges[np.argsort(pair_codes(edges), kind="stable")]
    policy = "mean" if data.duplicates == "error" else data.duplicates
    merge_duplicates(edges, policy, world, lambda _: [])
    if edges.counts is not None and old.counts is None:  # the first pair with two rows
        counts = np.ones(table.starts[-1], np.int32)
        table = replace(table, columns=table.columns | {"counts": counts})
    table = table.with_edges(edges)
    floor_weights(everything := Edges.in_runs(table.starts, table.columns), data)
    table = replace(table, columns={name: getattr(everything, name) for name in table.columns})
    if stored is not None and "recents" in table.columns:
        table.columns["recents"] = _still_recent(table.columns, world)
    return table, now


def _stride(times: np.ndarray) -> int:
    return 1 + len(times) // _SAMPLED_TIMES


def _concatenated(old: Edges, rows: Edges, now: float | None, goes_by_times: bool) -> Edges:
    """Join them, with the old edges' columns. Rows without times get the time `now`."""
    if goes_by_times and old.times is None:  # formats 1 and 2 store none
        old = old.with_columns(times=np.full(len(old), -np.inf))
    columns: dict[str, np.ndarray] = {}
    for name in old.names:
        own, kind = getattr(rows, name), STORED.get(name.removesuffix("s"), np.int32)
        if own is None:
            own = np.full(len(rows), (now or 0) if name == "times" else 1)
        columns[name] = np.concatenate([getattr(old, name), own]).astype(kind)
    return Edges(**columns)


def _still_recent(columns: dict[str, np.ndarray], world: Group) -> np.ndarray:
    """Keep the mark of `recent` on the latest of the marked edges, so that their share stays."""
    marks, times = columns["recents"], columns["times"]
    candidates, most = times[marks], RECENT_SHARE * world.all_sum(len(marks))
    early, late = world.extremes(candidates) or (0, 0)
    for _ in range(24):
        middle = (early + late) / 2
        too_many = world.all_sum(np.count_nonzero(candidates >= middle)) > most
        early, late = (middle, late) if too_many else (early, middle)
    return marks & (times >= late)
