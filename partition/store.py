"""Save and load shards. docs/formats.md describes the files."""

from typing import Any

import numpy as np
import pyarrow as pa

from grabi.config.data import Data
from grabi.config.facts import Facts
from grabi.data import ids
from grabi.data.dataset import Dataset
from grabi.data.directory import Directory
from grabi.data.edges import SIDES
from grabi.data.graph import Graph
from grabi.data.profile import profile
from grabi.data.stored import EdgeRows, read_edges, schema_of, write_edges
from grabi.data.values import resolved, sampled_values
from grabi.native import arrays
from grabi.partition.layers import column_slices
from grabi.partition.placement import Placement, Replicas
from grabi.partition.shard import Shard
from grabi.storage.folder import FolderReader, FolderWriter
from grabi.storage.manifest import SHARDS


def save_shards(
    folder: FolderWriter, dataset: Dataset, placement: Placement, layout: dict[str, Any], dim: int
) -> None:
    """Write all shards and their manifest.

    All ranks must call it. There may be any number of them: each adds its own parts to every shard.
    """
    graph, layers = placement.graph, layout["layers"]
    pairs = EdgeRows(graph)
    _write_by_shard(folder, "edges", placement.assigned, placement.shards, pairs.row_bytes, pairs)
    for side, replicas in placement.replicas.items():
        rows = _replica_rows(graph.side(side).directory, replicas)
        _write_by_shard(folder, side, replicas.shards, placement.shards, 32, rows)
    for name, edges in dataset.held_out.items():
        write_edges(folder, name, edges)

    slices = [[columns.start, columns.stop] for columns in column_slices(dim, layers)]
    assignment = [
        {
            "rank": rank,
            "shard": rank // layers,
            "layer": rank % layers,
            "columns": slices[rank % layers],
        }
        for rank in range(layout["ranks"])
    ]
    graphs = {
        name: schema_of(edges) for name, edges in {"train": graph, **dataset.held_out}.items()
    }
    folder.finish(
        SHARDS,
        {
            "data": dataset.facts.record(),
            "keys": dataset.data.as_keys(),
            "layout": layout,
            "graphs": graphs,
            "ranks": assignment,
        },
    )


def load_shards(folder: FolderReader, layers: int) -> tuple[Dataset, Shard, dict[str, Any]]:
    """Read the dataset, this rank's shard and the layout. Each shard needs `layers` ranks."""
    schemas, layout = dict(folder.manifest["graphs"]), folder.manifest["layout"]
    name = _name(folder.world.rank // layers)
    graph = read_edges(folder, f"{name}/edges", schemas.pop("train"), all_parts=True)
    masters = {
        side: _master_table(folder, f"{name}/{side}", graph.side(side).directory) for side in SIDES
    }
    held_out = {
        name: read_edges(folder, name, schema).send_to_owners() for name, schema in schemas.items()
    }
    shard = Shard(graph, layers, masters)
    train, facts = shard.distinct_edges(), folder.manifest["data"]
    data = _keys_of(folder.manifest, train)
    facts = (
        facts if "keys" in folder.manifest else facts | profile(train, data)
    )  # older shards lack them
    return Dataset(train, held_out, Facts.from_record(facts), data), shard, layout


def _name(shard: int) -> str:
    return f"shard-{shard:05}"


def _write_by_shard(
    folder: FolderWriter, name: str, shards: np.ndarray, count: int, row_bytes: int, rows: Any
) -> None:
    order, starts = arrays.order_by(shards, count)

    def write(shard: int, mine: np.ndarray) -> None:
        folder.table(f"{_name(shard)}/{name}", len(mine), row_bytes, lambda part: rows(mine[part]))

    for shard, mine in enumerate(np.split(order, starts[1:-1])):
        write(shard, mine)


def _replica_rows(directory: Directory, replicas: Replicas) -> Any:
    typed = directory.typed(directory.ids)

    def rows(selection: np.ndarray) -> pa.Table:
        vertices = replicas.rows[selection]
        masters = replicas.masters[vertices]
        mirrors = masters != replicas.shards[selection]
        return pa.table({"id": typed.take(vertices), "master": masters, "mirror": mirrors})

    return rows


def _master_table(folder: FolderReader, name: str, directory: Directory) -> np.ndarray:
    """Read a shard's replicas, and return the master's shard for each owned vertex."""
    empty = pa.table({"id": directory.typed(directory.ids[:0]), "master": pa.array([], "int16")})
    parts = [part.select(["id", "master"]) for part in folder.table(name, all_parts=True)]
    replicas = pa.concat_tables([empty, *parts])
    route, rows = directory.visit(directory.find(ids.as_text(replicas["id"])))
    table = np.empty(len(directory.ids), np.int16)
    table[rows] = route.send(replicas["master"].to_numpy())
    return table


def _keys_of(manifest: dict[str, Any], train: Graph) -> Data:
    """The keys that the shards' log was read by. Formats 1 and 2 left only the values to go by."""
    if "keys" in manifest:
        return Data().with_defaults(**manifest["keys"])
    values = sampled_values(train) if manifest["data"]["has_values"] else None
    return resolved(Data(duplicates="mean"), "", values)
