"""The edges of a job, read and split."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.data import Data, Splitting, ValueKeys
from grabi.config.facts import Facts
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import SIDES
from grabi.data.generators.planted import demo
from grabi.data.graph import Graph
from grabi.data.hashing import digest, salt
from grabi.data.ingest import Log, Reading, read_log
from grabi.data.joining import with_held_out
from grabi.data.merging import Merger
from grabi.data.profile import profile
from grabi.data.readers import Input
from grabi.data.splits import choose_held, later_than


@dataclass(frozen=True)
class Dataset:
    """The edges to train on, and those held out as `test` or `validation`, with their own ids."""

    train: Graph
    held_out: dict[str, Graph]
    facts: Facts
    #: The keys that its log was read by, with the meaning of the values filled in.
    data: Data
    #: For each side, this rank's share of the ids that `data.min_user` and `data.min_item` have
    #: dropped. Shards do not store them.
    dropped: dict[str, pa.Array] | None = None

    @property
    def in_time_order(self) -> bool:
        """Whether held-out rows are later ones, which may repeat a pair in earnest."""
        return self.facts.split is not None

    def whole(self) -> "Dataset":
        """The dataset with its held-out edges put back. All ranks must call it."""
        aged = not (self.in_time_order or self.facts.test_given)
        graphs, last_time = [*self.held_out.values()], self.facts.last_time
        graph, last_time = with_held_out(self.train, graphs, self.data, aged, last_time)
        changes: dict[str, Any] = {"last_time": last_time}
        changes |= profile(graph, self.data) | {"test_edges": None, "validation_edges": None}
        return replace(self, train=graph, held_out={}, facts=replace(self.facts, **changes))

    def was_dropped(self, side: str, some: pa.LargeStringArray) -> np.ndarray:
        """Which of some ids without training edges a filter has dropped. All ranks must call it.

        Of filtered shards, any id may have been, unless it has a held-out edge.
        """
        if not self.facts.filtered:
            return np.zeros(len(some), bool)
        if self.dropped is None:
            known = [graph.side(side).directory.find(some) for graph in self.held_out.values()]
            return np.max([np.full(len(some), UNKNOWN), *known], axis=0) == UNKNOWN
        return Directory.of(self.train.group, self.dropped[side], "string")[0].find(some) != UNKNOWN

    def digests(self) -> dict[str, int]:
        """Hash the edges that decide the model, in any order. All ranks must call it."""
        graphs = {"training": self.train, "validation": self.held_out.get("validation")}
        return {
            name: sum(graph.group.all_gather(_digest(graph))) % 2**64
            for name, graph in graphs.items()
            if graph
        }


def _digest(graph: Graph) -> int:
    return sum(digest(graph.users.keys, graph.items.keys, some) for some in graph.edges.blocks())


def load_dataset(
    data: Data, seed: int, world: Group, train: Input | None = None, stay: str | None = None
) -> Dataset:
    """Read and split a log. `train` stands in for `data.path`. For `stay`, see `read_log`."""
    return split_log(lambda: read_log(source_of(data, train), data, world, stay), data, seed)


def source_of(data: Data, given: Input | None) -> Input:
    return data.path or demo() if given is None else given


def read_graph(source: Input, data: Data, world: Group) -> Graph:
    """Read a source that is not to be split, with one edge for each pair."""
    graph, reading = read_log(source, data, world)
    merger = Merger(reading, reading.data)
    graph = merger.weighted(merger.counted_rows(graph))
    merger.announce(graph)
    return graph


def split_log(read: Callable[[], Log], data: Data, seed: int, test: Input | None = None) -> Dataset:
    """Merge, filter and split a log. It calls `read` itself, so that it can free the rows early.

    A random split is of pairs. The others are of rows, so that no later row changes a training
    edge. `test` stands in for `data.test_path`.
    """
    graph, reading = read()
    resolved = (*ValueKeys.names(), "duplicates", "date_order", "time_unit")
    found = {name: getattr(reading.data, name) for name in resolved}
    if reading.lacks_time_unit and data.half_life:
        found["time_unit"] = "s"
    data = data.resolving(**found, keep_times=graph.edges.times is not None)
    merger, test = Merger(reading, data), data.test_path if test is None else test
    graph, held_out, by_time = merger.counted_rows(graph), {}, data.split != "random"
    _require_rows(graph, reading, data)
    if not by_time:
        graph = merger.weighted(graph)
    if data.split != "time":  # else the future would decide which ids training knows
        graph, dropped = _core(graph, merger)

    shares = {"test": data.test_share if test is None else 0, "validation": data.validation}
    for name, share in shares.items():
        if name == "test" and data.split_at:
            held = later_than(data.split_at, graph, reading)
        elif share:
            graph, held = choose_held(
                graph, data.split, share, salt(seed, name), reading.is_symmetric
            )
        else:
            continue
        held_out[name] = merger.merged(graph.only(held)) if by_time else graph.only(held)
        graph = graph.reduced_to(np.logical_not(held, out=held))
    require(graph.total_edges, "No edges are left to train on. Lower data.holdout.")
    if by_time:
        graph = merger.weighted(graph)
    if data.split == "time":
        graph, dropped = _core(graph, merger)
    merger.announce(graph)
    if test is not None:
        held_out["test"] = read_graph(test, _for_test_rows(data), graph.group)

    held_out = {n: edges.send_to_owners() for n, edges in held_out.items() if edges.total_edges}
    counts = {name: edges.total_edges for name, edges in held_out.items()}
    facts = Facts(
        **profile(graph, data),
        test_edges=counts.get("test"),
        validation_edges=counts.get("validation"),
        has_values=reading.has_values,
        rows=reading.rows,
        skipped=reading.skipped,
        duplicates=merger.duplicates,
        filtered=merger.filtered,
        first_time=merger.first_time,
        last_time=merger.last_time,
        test_given=test is not None,
        test_chosen=test is not None or data.chooses_test_rows or None,
        split=data.split if by_time else None,
    )
    return Dataset(graph, held_out, facts, data, dropped)


def _core(graph: Graph, merger: Merger) -> tuple[Graph, dict[str, pa.Array]]:
    """Drop the users and items with too few edges. Also return the dropped ids of each side."""
    before = {side: graph.side(side).directory.ids for side in SIDES}
    graph = merger.core(graph)
    if not merger.filtered:
        return graph, {}
    gone = {side: graph.side(side).directory.find(before[side]) == UNKNOWN for side in SIDES}
    return graph, {side: before[side].filter(gone[side]) for side in SIDES}


def _require_rows(graph: Graph, reading: Reading, data: Data) -> None:
    targets = graph.edges.targets
    require(
        targets is None or graph.group.all_sum(targets.sum()),
        f"No row is of a kind in data.target: {', '.join(data.target or [])}.",
    )
    require(graph.total_edges, "No row has a weight above 0. See data.weights.")
    for kind in sorted({*(data.target or [])} - reading.kinds):
        notify(graph.group, f"No row is of the kind {kind!r} in data.target.", warning=True)


def _for_test_rows(data: Data) -> Data:
    """The keys for a test file, which need have neither times nor kinds of event."""
    optional = {name: getattr(data, name) for name in ("weights", "target", "event", "weight")}
    unsplit = data.replace(**Splitting().values(), **dict.fromkeys(optional), half_life=None)
    return unsplit.with_defaults(**optional)
