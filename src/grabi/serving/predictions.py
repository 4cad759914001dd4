"""Predictions for the pairs in a file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import ALONE
from grabi.config.data import Data, Weighting
from grabi.data import ids
from grabi.data.directory import UNKNOWN
from grabi.data.ingest import account_for, in_step, open_batches
from grabi.data.readers import Input
from grabi.kernels.api import Scorer
from grabi.models.trained import TrainedModel

UNSEEN_PAIRS = "{:,} pairs have a user or an item that the model has not seen."
_PAIRS_ONLY = {
    "value": "none",
    "event": "none",
    "weight": None,
    "keep_times": False,
} | Weighting().values()


def numbers_of(model: TrainedModel, users: Any, items: Any) -> tuple[np.ndarray, np.ndarray]:
    """Find ids in any form that Python has: their numbers, or UNKNOWN. All ranks must call it."""
    return (
        model.users.directory.find_any(ids.require_ids(users)),
        model.items.directory.find_any(ids.require_ids(items)),
    )


def predictions(
    model: TrainedModel, scorer: Scorer, data: Data | None, rows: Input, uncertain: bool = False
) -> Iterator[pa.Table | None]:
    """Predict each of the `rows`. Rank 0 reads alone, which keeps their order."""
    world, batches = model.world, iter(list[pa.Table]())
    data = model.recipe.reading(data).replace(**_PAIRS_ONLY)
    with world.sharing_errors():
        if world.rank == 0:
            source, read = open_batches(rows, data, ALONE)
            require(source.shares, f"{source.name} holds no edges.")
            batches = filter(None, read)
    unknown = 0
    for batch in in_step(batches, world):
        pairs: list[Any] = [batch[role] if batch else [] for role in ("user", "item")]
        users, items = numbers_of(model, *pairs)
        unknown += int(((users == UNKNOWN) | (items == UNKNOWN)).sum())
        columns = {"prediction": model.family.predictor.predict(users, items, scorer)}
        if uncertain:
            columns["uncertainty"] = model.family.predictor.uncertainty(users, items)
        if batch:  # files may differ in their types, and the result has one
            pairs = [
                ids.plain(column).cast(kind) if "int" in kind else ids.as_text(column)
                for column, kind in zip(pairs, source.id_types, strict=True)
            ]
        yield batch and pa.table({"user": pairs[0], "item": pairs[1], **columns})
    with world.sharing_errors():
        if world.rank == 0:
            account_for(source, ALONE)
    if unknown:
        notify(world, UNSEEN_PAIRS.format(unknown), warning=True)
