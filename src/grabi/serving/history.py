"""The edges that a query brings along, for users that the model need not know."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from grabi.base.notices import notify
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.dataset import read_log
from grabi.data.directory import Directory
from grabi.data.hashing import keys_of
from grabi.data.readers import Input
from grabi.data.readers.tables import Frame

SMALL = 10_000  # rows


@dataclass
class History:
    """Edges, sorted by their `rows` in `users`. `items` are the model's numbers, or UNKNOWN."""

    users: Directory
    rows: np.ndarray
    items: np.ndarray
    values: np.ndarray | None

    @classmethod
    def read(cls, source: Input, data: Data, items: Directory) -> "History":
        """Collective."""
        small = not isinstance(source, str) and 0 < len(source) <= SMALL and items.group.size == 1
        if small and (history := cls._without_repeats(source, data, items)):
            return history
        graph = read_log(source, data, items.group, may_be_empty=True).graph
        edges, numbers = graph.edges, items.find(graph.items.fetch_ids())
        return cls(graph.users.directory, edges.users, numbers[edges.items], edges.values)

    @classmethod
    def _without_repeats(cls, table: pa.Table, data: Data, items: Directory) -> "History | None":
        """A visitor's few rows need no graph, unless some must be merged or skipped."""
        reader = Frame(table, data)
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
        values = ids.to_numpy(batch["value"])[order] if reader.has_values else None
        if values is None and data.duplicates == "sum":
            values = np.ones(len(rows), np.float32)
        return cls(users, rows, items.find(texts)[order], values)
