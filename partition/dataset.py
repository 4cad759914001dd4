"""The edges of a job, read and split."""

from dataclasses import dataclass
from typing import Any

from grabi.partition import ingest
from grabi.partition.comm import Group
from grabi.partition.errors import require
from grabi.partition.generators.planted import demo
from grabi.partition.graph import Graph
from grabi.partition.hashing import salt
from grabi.partition.notices import notify
from grabi.partition.options import Data
from grabi.partition.readers import Input


@dataclass
class Dataset:
    """`facts` is the `data` of summary.json. Held-out graphs have their own directories."""

    train: Graph
    held_out: dict[str, Graph]
    facts: dict[str, Any]


def load_dataset(
    data: Data,
    seed: int,
    world: Group,
    train: Input | None = None,
    test: Input | None = None,
    stay: str | None = None,
) -> Dataset:
    """`train` and `test` stand in for the paths in `data`. For `stay`, see `ingest.read`."""
    if train is None:
        train = data.path or demo()
    log = read_log(train, data, world, stay)
    facts = {"has_values": log.has_values, "duplicates": log.duplicates, "skipped": log.skipped}
    graph, held_out = log.graph, {}
    del log

    test = data.test_path if test is None else test
    if test is not None:
        held_out["test"] = read_log(test, data, world).graph
    elif data.test_share:
        drawn = graph.draw(salt(seed, "test")) < data.test_share
        held_out["test"], graph = graph.only(drawn), graph.only(~drawn)
    if data.validation:
        drawn = graph.draw(salt(seed, "validation")) < data.validation
        held_out["validation"], graph = graph.only(drawn), graph.only(~drawn)
    require(graph.total_edges, "No edges are left to train on. Lower data.holdout.")
    graph.edges.times = None

    held_out = {name: edges.at_owners() for name, edges in held_out.items() if edges.total_edges}
    sizes = {"users": len(graph.users.directory), "items": len(graph.items.directory)}
    counts = {f"{name}_edges": edges.total_edges for name, edges in held_out.items()}
    return Dataset(graph, held_out, {**sizes, "edges": graph.total_edges, **counts, **facts})


def read_log(source: Input, data: Data, world: Group, stay: str | None = None) -> ingest.Log:
    """Read edges, and tell the user what was found."""
    log = ingest.read(source, data, world, stay)
    notify(world, f"Read {log.description}")
    if log.duplicates:
        notify(
            world,
            f"Merged {log.duplicates:,} repeats of a pair (data.duplicates={data.duplicates}).",
        )
    if log.skipped:
        notify(world, f"Skipped {log.skipped:,} bad rows.", warning=True)
    return log
