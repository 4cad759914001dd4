"""The edges of a job, read and split."""

from dataclasses import dataclass, replace
from typing import Any

import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data import ingest
from grabi.data.edges import SIDES
from grabi.data.generators.planted import demo
from grabi.data.graph import Graph
from grabi.data.hashing import digest, salt
from grabi.data.profile import profile
from grabi.data.readers import Input
from grabi.data.splits import choose_held, core, hold_out


@dataclass
class Dataset:
    """`facts` is the `data` of summary.json. Held-out graphs have their own directories."""

    train: Graph
    held_out: dict[str, Graph]
    facts: dict[str, Any]

    def digests(self) -> dict[str, int]:
        """Collective. Sums of hashes of the edges that steer training, whoever holds which."""
        graphs = {"training": self.train, "validation": self.held_out.get("validation")}
        return {
            name: sum(
                graph.group.all_gather(digest(graph.users.keys, graph.items.keys, graph.edges))
            )
            % 2**64
            for name, graph in graphs.items()
            if graph
        }


def load_dataset(
    data: Data,
    seed: int,
    world: Group,
    train: Input | None = None,
    test: Input | None = None,
    stay: str | None = None,
    mark_validation: bool = False,
) -> Dataset:
    """`train` and `test` stand in for the paths in `data`. For `stay`, see `ingest.read`.

    With `mark_validation`, validation edges stay in the training graph, marked as `held`.
    """
    if train is None:
        train = data.path or demo()
    log = read_log(train, data, world, stay)
    facts = {"has_values": log.has_values, "duplicates": log.duplicates, "skipped": log.skipped}
    graph, held_out = core(log.graph, {"users": data.min_user, "items": data.min_item}), {}
    test = data.test_path if test is None else test
    facts |= {"filtered": log.graph.total_edges - graph.total_edges, "test_given": test is not None}
    del log

    if test is not None:
        held_out["test"] = read_log(test, replace(data, split="random"), world).graph
    for name, share in (
        ("test", data.test_share * (test is None)),
        ("validation", data.validation),
    ):
        if share and name == "validation" and mark_validation:
            graph, held = choose_held(graph, data.split, share, salt(seed, name))
            graph.edges.held = held
        elif share:
            graph, held_out[name] = hold_out(graph, data.split, share, salt(seed, name))
    require(graph.total_edges, "No edges are left to train on. Lower data.holdout.")
    graph.edges.times = None

    held_out = {
        name: edges.send_to_owners() for name, edges in held_out.items() if edges.total_edges
    }
    sizes = {"users": len(graph.users.directory), "items": len(graph.items.directory)}
    counts = {f"{name}_edges": edges.total_edges for name, edges in held_out.items()}
    facts |= profile(graph)
    return Dataset(graph, held_out, {**sizes, "edges": graph.total_edges, **counts, **facts})


def read_log(
    source: Input, data: Data, world: Group, stay: str | None = None, may_be_empty: bool = False
) -> ingest.Log:
    """Read edges, and tell the user what was found."""
    log = ingest.read(source, data, world, stay)
    require(may_be_empty or log.graph.total_edges, f"{log.name} holds no edges.")
    notify(world, f"Read {log.description}")
    if log.duplicates:
        notify(
            world,
            f"Merged {log.duplicates:,} repeats of a pair (data.duplicates={data.duplicates}).",
        )
    for side in SIDES:
        ids = log.graph.side(side).directory.ids[:100]
        if world.rank == 0 and pc.all(pc.match_substring_regex(ids, r"^-?\d+\.0+$")).as_py():
            notify(
                world,
                f"The {side} are written like {ids[0]}, which differs from the integer.",
                warning=True,
            )
    if log.skipped:
        notify(world, f"Skipped {log.skipped:,} bad rows.", warning=True)
    return log
