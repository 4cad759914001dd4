"""Predictions for the pairs in a file."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.directory import UNKNOWN
from grabi.data.ingest import in_step
from grabi.data.readers import open_source
from grabi.serving.model import TrainedModel
from grabi.serving.server import Server

UNSEEN_PAIRS = "{:,} pairs have a user or an item that the model has not seen."


def numbers_of(model: TrainedModel, users: Any, items: Any) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The vertex numbers of ids in any form that Python has, or UNKNOWN."""
    return (
        model.users.directory.find_any(ids.require_ids(users)),
        model.items.directory.find_any(ids.require_ids(items)),
    )


def predictions(server: Server, data: Data) -> Iterator[pa.Table | None]:
    """A prediction for each row of `data.path`. Rank 0 reads alone, which keeps their order."""
    assert data.path
    world, batches = server.model.world, iter(list[pa.Table]())
    with world.sharing_errors():
        if world.rank == 0:
            source = open_source(data.path, replace(data, value="none"), Group())
            require(source.parts, f"{data.path} holds no edges.")
            notify(world, f"Read {source.description}")
            batches = source.batches()
    unknown = 0
    for batch in in_step(batches, world):
        pairs: list[Any] = [batch[role] if batch else [] for role in ("user", "item")]
        users, items = numbers_of(server.model, *pairs)
        unknown += int(((users == UNKNOWN) | (items == UNKNOWN)).sum())
        values = server.predict(users, items)
        yield batch and pa.table([*pairs, values], ["user", "item", "prediction"])
    if unknown:
        notify(world, UNSEEN_PAIRS.format(unknown), warning=True)
    if world.rank == 0 and source.skipped:
        notify(world, f"Skipped {source.skipped:,} bad rows.", warning=True)
