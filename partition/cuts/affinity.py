"""BiGraph's data affinity: the cut that costs the least to load."""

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
    homes = piece.graph.majority(piece.shards)
    if cut.table:
        users = piece.graph.users
        listed = users.directory.fetch(_read_table(cut.table, piece), users.numbers)
        homes = np.where(listed < 0, homes, listed)
    return piece.keep_together(homes)


def _read_table(path: str, piece: Piece) -> np.ndarray:
    directory, world = piece.graph.users.directory, piece.graph.group
    source = open_source(path, Data(user=0, item=1, value="none"), world)
    table = np.full(len(directory.ids), UNKNOWN, np.int16)
    for batch in ingest.in_step(source.batches(), world):
        with world.sharing_errors():
            listed, shards = _rows(batch, path, piece.shards)
        numbers = directory.find(listed)
        route, rows = directory.visit(numbers[numbers != UNKNOWN])
        np.maximum.at(table, rows, route.send(shards[numbers != UNKNOWN]))
    require(
        world.all_sum((table != UNKNOWN).sum()),
        f"{path} names no vertex of the favourite side. See partition.favourite.",
    )
    return table


def _rows(batch: pa.Table | None, path: str, count: int) -> tuple[pa.LargeStringArray, np.ndarray]:
    if batch is None:
        return pa.array([], pa.large_string()), np.empty(0, np.int16)
    problem = f"The second column of {path} must hold shards from 0 to {count - 1}."
    try:
        shards = batch["item"].cast(pa.int16()).to_numpy()
    except pa.ArrowInvalid:
        raise GrabiError(problem) from None
    require(((shards >= 0) & (shards < count)).all(), problem)
    return ids.as_text(batch["user"]), shards
