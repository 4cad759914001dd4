"""One graph from several that have ids of their own, such as training and test edges."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from grabi.config.data import Data
from grabi.data import ingest
from grabi.data.ages import usual_end
from grabi.data.duplicates import merge_duplicates
from grabi.data.edges import SIDES, STORED
from grabi.data.graph import BLOCK_EDGES, Graph
from grabi.data.merging import decayed, floor_weights
from grabi.data.stored import EdgeRows


def with_held_out(
    train: Graph, held_out: list[Graph], data: Data, aged: bool, last_time: float | None
) -> tuple[Graph, float | None]:
    """Put held-out edges back, and merge any repeats by `data`. All ranks must call it.

    Unless the held-out edges are `aged` already, their weights do not yet follow the half-life.
    Ages in `train` count back from `last_time`. The new such time is returned with the graph.
    """
    world, columns = train.group, [role for role in train.edges.stored if role != "recent"]
    if any(graph.edges.times is None for graph in held_out):
        columns = [role for role in columns if role != "time"]
    end = before = last_time or 0.0
    if "time" in columns:
        times = np.concatenate([g.edges.times for g in (train, *held_out)])
        last_time = end = max(before, usual_end(times, world, data.half_life))
        del times
    ages = data.half_life and "time" in columns and not aged

    def batches(graph: Graph) -> Iterator[pa.Table | None]:
        rows = EdgeRows(graph)
        for block in world.blocks(len(graph.edges), BLOCK_EDGES):
            table = rows(block)
            for role in {*columns} - {*table.column_names}:
                table = table.append_column(role, [np.ones(len(table), STORED[role])])
            if ages:
                since = before if graph is train else table["time"].to_numpy()
                weights = decayed(table["weight"].to_numpy(), end - since, data)
                table = table.drop_columns("weight").append_column("weight", [weights])
            yield table

    arriving = ingest.at_owners((b for g in (train, *held_out) for b in batches(g)), world)
    types = [{g.side(side).directory.id_type for g in (train, *held_out)} for side in SIDES]
    id_types = [kinds.pop() if len(kinds) == 1 else "string" for kinds in types]
    graph = ingest.number(arriving, columns, id_types, world)[0]
    policy = "mean" if data.duplicates == "error" else data.duplicates
    merge_duplicates(graph.edges, policy, world, lambda _: [])
    floor_weights(graph.edges, data)
    return Graph(graph.users, graph.items, graph.edges), last_time
