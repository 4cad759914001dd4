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
from grabi.data.readers import Input, open_source
from grabi.serving.model import TrainedModel
from grabi.serving.server import Server

UNSEEN_PAIRS = "{:,} pairs have a user or an item that the model has not seen."


def numbers_of(model: TrainedModel, users: Any, items: Any) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The vertex numbers of ids in any form that Python has, or UNKNOWN."""
    return (
        model.users.directory.find_any(ids.require_ids(users)),
        model.items.directory.find_any(ids.require_ids(items)),
    )


def _pairs_only(data: Data) -> Data:
    return replace(data, value="none", weights=None, target=None, half_life=None, duplicates="mean")


def predictions(server: Server, data: Data, rows: Input) -> Iterator[pa.Table | None]:
    """A prediction for each of the `rows`. Rank 0 reads alone, which keeps their order."""
    world, batches = server.model.world, iter(list[pa.Table]())
    with world.sharing_errors():
        if world.rank == 0:
            source = open_source(rows, _pairs_only(server.model.reading(data)), Group())
            require(source.shares, f"{source.name} holds no edges.")
            notify(world, f"Read {source.description}")
            batches = source.batches()
    unknown = 0
    for batch in in_step(batches, world):
        pairs: list[Any] = [batch[role] if batch else [] for role in ("user", "item")]
        users, items = numbers_of(server.model, *pairs)
        unknown += int(((users == UNKNOWN) | (items == UNKNOWN)).sum())
        values = server.predict(users, items)
        if batch:  # files may differ in their types, and the result has one
            pairs = [
                ids.plain(column).cast(kind) if "int" in kind else ids.as_text(column)
                for column, kind in zip(pairs, source.id_types, strict=True)
            ]
        yield batch and pa.table([*pairs, values], ["user", "item", "prediction"])
    if unknown:
        notify(world, UNSEEN_PAIRS.format(unknown), warning=True)
    for doubt in source.doubts if world.rank == 0 else []:
        notify(world, doubt, warning=True)
    if world.rank == 0 and source.skipped:
        notify(world, f"Skipped {source.skipped:,} bad rows.", warning=True)
