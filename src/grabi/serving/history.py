"""The edges that a query brings along, for users that the model need not know."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.dataset import read_graph
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import Edges
from grabi.data.hashing import keys_of
from grabi.data.readers import Input
from grabi.data.readers.tables import Frame
from grabi.serving.lists import Pasts
from grabi.serving.model import TrainedModel

SMALL = 10_000  # rows


@dataclass
class History:
    """`pasts` has a row for each of the `users` that this rank owns.

    It replaces what the model knows of them, unless it `adds` to that.
    """

    users: Directory
    pasts: Pasts
    adds: bool = False

    @classmethod
    def read(cls, source: Input, data: Data, model: TrainedModel) -> "History":
        """Collective."""
        data, items, world = model.reading(data), model.items.directory, model.world
        small = isinstance(source, pa.Table) and 0 < len(source) <= SMALL and world.size == 1
        if not (small and (found := _without_repeats(source, data, items))):
            graph = read_graph(source, data, world, may_be_empty=True)
            numbers = items.find(graph.items.fetch_ids())
            found = graph.users.directory, replace(graph.edges, items=numbers[graph.edges.items])
        users, edges = found
        require(
            edges.values is not None
            or model.algo.task == "ranking"
            or not world.all_sum(len(edges)),
            f"A history for {model.algo.name} needs ratings.",
        )
        return cls(users, Pasts.of(edges, len(users.ids), model.algo))

    @classmethod
    def of_items(
        cls, users: pa.LargeStringArray, items: pa.LargeStringArray, model: TrainedModel, adds: bool
    ) -> "History":
        """On one rank: each of `users` has had these items, and liked them as much as is usual."""
        directory, _ = Directory.of(model.world, users, "string")
        numbers = np.unique(model.items.directory.find(items))
        if len(numbers) and numbers[0] == UNKNOWN:
            notify(model.world, "The model has not seen some of these items.", warning=True)
        usual = np.expm1(model.summary.get("data", {}).get("mean_log_value") or np.log(2))
        value = model.scale.high if model.algo.task == "ratings" else usual
        rows = np.arange(len(directory), dtype=np.int32).repeat(len(numbers))
        edges = Edges(rows, np.tile(numbers, len(directory)), np.full(len(rows), value, np.float32))
        return cls(directory, Pasts.of(edges, len(directory), model.algo), adds)


def _without_repeats(
    table: pa.Table, data: Data, items: Directory
) -> tuple[Directory, Edges] | None:
    """A visitor's few rows need no graph, unless some must be weighed, merged or skipped."""
    reader = Frame(table, data)
    if {*reader.extras} - {"value"}:
        return None
    (batch,) = reader.batches(0, 1)
    if reader.skipped:
        return None
    users, rows = Directory.of(items.group, ids.as_text(batch["user"]), reader.id_types[0])
    texts = ids.as_text(batch["item"])
    keys = keys_of(texts)
    order = np.lexsort((keys, rows))
    rows, keys = rows[order], keys[order]
    if ((rows[1:] == rows[:-1]) & (keys[1:] == keys[:-1])).any():
        return None
    for doubt in reader.doubts:
        notify(items.group, doubt, warning=True)
    values = ids.to_numpy(batch["value"])[order] if reader.extras else None
    if values is None and data.duplicates == "sum":
        values = np.ones(len(rows), np.float32)
    return users, Edges(rows, items.find(texts)[order], values)
