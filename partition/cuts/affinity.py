"""BiGraph's data affinity: the cut that costs the least to load."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.config.options import Data, option
from grabi.data import ids
from grabi.partition.cuts.base import Assignment, Cut, Piece


@dataclass
class Affinity(Cut):
    """A u stays, with all its edges, where most of them were read.

    The input is taken as P equal runs of each rank's share, so one process can plan for many.
    """

    name = "affinity"
    stays = True

    table: str | None = option(None, "a file of (id, shard) rows, which overrules where u was read")

    def assign(self, piece: Piece) -> Assignment:
        homes = piece.graph.majority(piece.shards)
        if self.table:
            users = piece.graph.users
            listed = users.directory.fetch(self._read_table(self.table, piece), users.numbers)
            homes = np.where(listed < 0, homes, listed)
        return piece.keep_whole(homes)

    def _read_table(self, path: str, piece: Piece) -> np.ndarray:
        # These bring in torch, which a process that only lists the cuts does not need.
        from grabi.data import ingest
        from grabi.data.directory import UNKNOWN
        from grabi.data.readers import open_source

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
