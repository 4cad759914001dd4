"""The training loop."""

import math
import time
from collections.abc import Callable
from typing import Any

from grabi.partition.errors import require
from grabi.partition.graph import Graph
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid.tables import to_owners
from grabi.trainer.model.embedding import Embedding
from grabi.trainer.model.model import Model

#: Hears each epoch's record, and how many epochs are planned.
Progress = Callable[[dict[str, Any], int], None]


def run_epochs(solver: Solver, progress: Progress) -> list[dict[str, Any]]:
    records = []
    for number in range(1, solver.options.epochs + 1):
        records.append(_timed_epoch(solver, number))
        require(math.isfinite(records[-1]["loss"]), f"Training diverged in epoch {number}.")
        progress(records[-1], solver.options.epochs)
    return records


def snapshot(solver: Solver, seen: Graph) -> Model:
    """The model as it stands, in a form that no longer depends on the layout."""
    users, items = (
        Embedding(
            side.directory,
            {
                "degree": seen.degree_table(side.name),
                **{name: to_owners(side, table) for name, table in solver.tables(side).items()},
            },
        )
        for side in solver.grid.sides
    )
    return Model(solver.options, solver.scale, users, items, seen)


def _timed_epoch(solver: Solver, number: int) -> dict[str, Any]:
    meter = solver.grid.world.meter
    start, before = time.perf_counter(), meter.bytes
    share = solver.epoch(number)
    loss, sent = solver.grid.total(share, meter.bytes - before)  # waits for the slowest rank
    return {
        "epoch": number,
        "seconds": time.perf_counter() - start,
        "bytes_sent": round(sent),
        "loss": loss,
    }
