"""BiGraph's data affinity cut: each u goes to the shard where most of its edges were read."""

import numpy as np
import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.config.cuts import Affinity
from grabi.config.data import Data
from grabi.data import ids, ingest
from grabi.data.directory import UNKNOWN
from grabi.data.readers import open_source
from grabi.partition.cuts.base import Assignment, Piece


def assign(cut: Affinity, piece: Piece) -> Assignment:
    shard_of_u = piece.graph.majority(piece.shards)
    if cut.table:
        users = piece.graph.users
        listed = users.directory.fetch(_read_table(cut.table, piece), users.numbers)
        shard_of_u = np.where(listed < 0, shard_of_u, listed)
    return piece.keep_together(shard_of_u)


def _read_table(path: str, piece: Piece) -> np.ndarray:
    """Read the user's file of (id, shard) rows. Return each owned u's shard, or UNKNOWN."""
    directory, world = piece.graph.users.directory, piece.graph.group
    source = open_source(path, Data(user=0, item=1, value="none"), world)
    table = np.full(len(directory.ids), UNKNOWN, np.int16)
    for batch in ingest.in_step(source.batches(), world):
        with world.sharing_errors():
            listed, shards = _parse_batch(batch, path, piece.shards)
        numbers = directory.find(listed)
        route, rows = directory.visit(numbers[numbers != UNKNOWN])
        np.maximum.at(table, rows, route.send(shards[numbers != UNKNOWN]))
    require(
        world.all_sum((table != UNKNOWN).sum()),
        f"{path} names no vertex of the favourite side. See partition.favourite.",
    )
    return table


def _parse_batch(
    batch: pa.Table | None, path: str, count: int
) -> tuple[pa.LargeStringArray, np.ndarray]:
    if batch is None:
        return pa.array([], pa.large_string()), np.empty(0, np.int16)
    problem = f"The second column of {path} must hold shards from 0 to {count - 1}."
    try:
        shards = batch["item"].cast(pa.int16()).to_numpy()
    except pa.ArrowInvalid:
        raise GrabiError(problem) from None
    require(((shards >= 0) & (shards < count)).all(), problem)
    return ids.as_text(batch["user"]), shards
