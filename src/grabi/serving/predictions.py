"""Predictions for the pairs in a file."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.options import Data
from grabi.data.directory import UNKNOWN
from grabi.data.ingest import in_step
from grabi.data.readers import open_source
from grabi.serving.model import Model

UNSEEN_PAIRS = "{:,} pairs have a user or an item that the model has not seen."


def predictions(model: Model, data: Data) -> Iterator[pa.Table | None]:
    """A prediction for each row of `data.path`. Rank 0 reads alone, which keeps their order."""
    assert data.path
    world, batches = model.world, iter(list[pa.Table]())
    with world.sharing_errors():
        if world.rank == 0:
            source = open_source(data.path, replace(data, value="none"), Group())
            require(source.parts, f"{data.path} holds no edges.")
            notify(world, f"Read {source.description}")
            batches = source.batches()
    unknown = 0
    for batch in in_step(batches, world):
        pairs: list[Any] = [batch[role] if batch else [] for role in ("user", "item")]
        users, items = model.numbers("users", pairs[0]), model.numbers("items", pairs[1])
        unknown += int(((users == UNKNOWN) | (items == UNKNOWN)).sum())
        values = model.predict_numbers(users, items)
        yield batch and pa.table([*pairs, values], ["user", "item", "prediction"])
    if unknown:
        notify(world, UNSEEN_PAIRS.format(unknown), warning=True)
    if world.rank == 0 and source.skipped:
        notify(world, f"Skipped {source.skipped:,} bad rows.", warning=True)
