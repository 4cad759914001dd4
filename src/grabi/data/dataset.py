"""The edges of a job, read and split."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.data import Data, seconds_of
from grabi.data import ids, ingest
from grabi.data.duplicates import merge_duplicates
from grabi.data.edges import SIDES
from grabi.data.generators.planted import demo
from grabi.data.graph import Graph
from grabi.data.hashing import digest, salt
from grabi.data.ingest import Log
from grabi.data.lookalikes import doubts_about
from grabi.data.profile import profile
from grabi.data.readers import Input
from grabi.data.readers.dates import Clock
from grabi.data.splits import choose_held, core, latest

_RECENT_SHARE = 0.05  # of the training rows, for the baseline of recent bestsellers
_LEAST_DECAY = 2.0**-20  # so that an old edge is still an edge


@dataclass
class Dataset:
    """`facts` is the `data` of summary.json. Held-out graphs have their own directories."""

    train: Graph
    held_out: dict[str, Graph]
    facts: dict[str, Any]

    @property
    def in_time_order(self) -> bool:
        """Whether held-out rows are later ones, which may repeat a pair in earnest."""
        return self.facts.get("split", "random") != "random"

    @property
    def may_repeat(self) -> bool:
        return self.facts["test_given"] or self.in_time_order

    def digests(self) -> dict[str, int]:
        """Collective. Sums of hashes of the edges that steer training, whoever holds which."""
        graphs = {"training": self.train, "validation": self.held_out.get("validation")}
        return {
            name: sum(graph.group.all_gather(_digest(graph))) % 2**64
            for name, graph in graphs.items()
            if graph
        }


def _digest(graph: Graph) -> int:
    return sum(digest(graph.users.keys, graph.items.keys, some) for some in graph.edges.blocks())


def load_dataset(
    data: Data,
    seed: int,
    world: Group,
    train: Input | None = None,
    test: Input | None = None,
    stay: str | None = None,
) -> Dataset:
    """`train` and `test` stand in for the paths in `data`. For `stay`, see `ingest.read`."""
    return split_log(read_rows(source_of(data, train), data, world, stay), data, seed, test)


def source_of(data: Data, given: Input | None) -> Input:
    return data.path or demo() if given is None else given


def read_rows(
    source: Input, data: Data, world: Group, stay: str | None = None, may_be_empty: bool = False
) -> Log:
    """Read rows, and tell the user what was found."""
    try:
        log = ingest.read(source, data, world, stay)
    except GrabiError as error:
        if type(error) is not GrabiError or data.without_recalled_layout() == data:
            raise
        log = ingest.read(source, data.without_recalled_layout(), world, stay)
    require(may_be_empty or log.graph.total_edges, f"{log.source.name} holds no edges.")
    notify(world, f"Read {log.source.description}. {log.rows:,} rows.")
    doubts = [doubt for some in world.all_gather(log.source.doubts) for doubt in some]
    doubts += [d for side in SIDES for d in doubts_about(log.graph.side(side).directory, side)]
    doubts += [f"Skipped {log.skipped:,} bad rows."] * bool(log.skipped)
    for doubt in dict.fromkeys(doubts):
        notify(world, doubt, warning=True)
    log.source.shares = []
    return log


def read_graph(source: Input, data: Data, world: Group, may_be_empty: bool = False) -> Graph:
    """One edge for each pair in a source that is not to be split."""
    log = read_rows(source, data, world, may_be_empty=may_be_empty)
    merging = _Merging(log, data)
    graph = merging.weighed(merging.rows())
    merging.report()
    return graph


def split_log(
    log: Log, data: Data, seed: int, test: Input | None = None, mark_validation: bool = False
) -> Dataset:
    """It takes the log's graph. With `mark_validation`, those edges stay in it, marked as `held`.

    A random split is of pairs. The others are of rows, so that neither side has the other's.
    """
    world, merging = log.graph.group, _Merging(log, data)
    least = {"users": data.min_user, "items": data.min_item}
    test = data.test_path if test is None else test
    graph, held_out, by_time = merging.rows(), {}, data.split != "random"
    targets = graph.edges.targets
    require(
        targets is None or world.all_sum(targets.sum()),
        f"No row is of a kind in data.target: {', '.join(data.target or [])}.",
    )
    require(graph.total_edges, "No row has a weight above 0. See data.weights.")
    for kind in sorted({*(data.target or [])} - log.kinds):
        notify(world, f"No row is of the kind {kind!r} in data.target.", warning=True)
    if not by_time:
        graph = merging.weighed(graph)
    if data.split != "time":  # else the future would decide whom training knows
        graph = merging.filtered(graph, least)

    shares = {"test": data.test_share * (test is None), "validation": data.validation}
    for name, share in shares.items():
        if name == "test" and data.split_at:
            held = _later_than(data.split_at, graph, log, data)
        elif share:
            graph, held = choose_held(
                graph, data.split, share, salt(seed, name), log.source.is_symmetric
            )
        else:
            continue
        if name == "validation" and mark_validation:
            graph.edges.held = held
        else:
            held_out[name] = merging.merged(graph.only(held)) if by_time else graph.only(held)
            graph = graph.reduced_to(np.logical_not(held, out=held))
    require(graph.total_edges, "No edges are left to train on. Lower data.holdout.")
    if by_time:
        graph = merging.weighed(graph)
    if data.split == "time":
        graph = merging.filtered(graph, least)
    merging.report()
    if test is not None:
        plain = replace(data, split="random", split_at=None, half_life=None)
        optional = {f"data.{name}": getattr(data, name) for name in ("weights", "target", "event")}
        plain = replace(plain, weights=None, target=None, event=None).recalling(optional)
        held_out["test"] = read_graph(test, plain, world)

    held_out = {n: edges.send_to_owners() for n, edges in held_out.items() if edges.total_edges}
    facts = {
        **{side: len(graph.side(side).directory) for side in SIDES},
        "edges": graph.total_edges,
        **{f"{name}_edges": edges.total_edges for name, edges in held_out.items()},
        "has_values": "value" in log.source.extras and not log.source.is_dynamic,
        "rows": log.rows,
        "skipped": log.skipped,
        **merging.facts,
        "test_given": test is not None,
        **({"split": data.split} if by_time else {}),
    }
    return Dataset(graph, held_out, facts | profile(graph))


def _later_than(moment: str, graph: Graph, log: Log, data: Data) -> np.ndarray:
    (seconds,) = Clock("data.split_at", data.date_order).seconds(ids.text_of(moment))
    require(np.isfinite(seconds), f"data.split_at={moment:.40} is not a date or a number.")
    assert graph.edges.times is not None
    held = graph.edges.times > log.timeline.step_at(seconds)
    count = graph.group.all_sum(held.sum())
    require(
        0 < count < graph.total_edges,
        f"{'Every' if count else 'No'} row is later than data.split_at={moment}.",
    )
    return held


class _Merging:
    """The steps from rows to edges, which count what they take away."""

    def __init__(self, log: Log, data: Data) -> None:
        self.log, self.data, self.world = log, data, log.graph.group
        self.facts: dict[str, Any] = {"duplicates": 0, "filtered": 0}

    def rows(self) -> Graph:
        """The log's rows that count for anything."""
        graph = vars(self.log).pop("graph")  # so that its memory can be freed
        if self.log.source.is_dynamic and graph.edges.values is not None:  # +1 adds, −1 removes
            graph = self.merged(graph, "sum")
            graph = self._only(graph, graph.edges.amounts() > 0)
            graph.edges.values = None
        weights = graph.edges.weights
        return graph if weights is None else self._only(graph, weights > 0)

    def weighed(self, graph: Graph) -> Graph:
        """Merged, with each row weighed by its age first."""
        edges, timeline = graph.edges, self.log.timeline
        if edges.times is not None and (ends := self.world.extremes(edges.times)):
            first, last = map(timeline.seconds_at, ends)
            self.facts |= {"first_time": first, "last_time": last}
            edges.recents = latest(graph, _RECENT_SHARE) | (edges.times == ends[1])
            if self.data.half_life:
                ages = self._ages(graph, ends[1])
                decay = np.exp2(-ages / seconds_of(self.data.half_life)).clip(_LEAST_DECAY)
                weights = 1 if edges.weights is None else edges.weights
                edges.weights = (decay * weights).astype(np.float32)
        return self.merged(graph)

    def _ages(self, graph: Graph, last: int) -> np.ndarray:
        """Seconds before the `last` step. A history counts from each user's own, or its model's."""
        timeline, times = self.log.timeline, graph.edges.times
        assert times is not None
        end = timeline.seconds_at(last)
        if end > 1e11 or 19_000_101 <= timeline.origin <= end <= 21_001_231:
            said = f"data.half_life takes times such as {end:.0f} for Unix seconds. Are they?"
            notify(self.world, said, warning=True)
        now = self.data.hints.get("now")
        if now is None or not len(times):
            return (last - times) / timeline.steps_per_second
        own = np.maximum.reduceat(times, graph.starts("users")[:-1])[graph.edges.users]
        idle = now - (timeline.origin + own / timeline.steps_per_second)
        return (own - times) / timeline.steps_per_second + idle.clip(0)

    def merged(self, graph: Graph, policy: str | None = None) -> Graph:
        self.facts["duplicates"] += merge_duplicates(graph, policy or self.data.duplicates)
        if not policy:
            graph.edges.times = None
        return Graph(graph.users, graph.items, graph.edges)  # forgets what it knew of the old edges

    def filtered(self, graph: Graph, least: dict[str, int]) -> Graph:
        smaller = core(graph, least)
        self.facts["filtered"] += graph.total_edges - smaller.total_edges
        return smaller

    def report(self) -> None:
        if count := self.facts["duplicates"]:
            policy = self.data.duplicates
            notify(self.world, f"Merged {count:,} repeats of a pair (data.duplicates={policy}).")

    def _only(self, graph: Graph, kept: np.ndarray) -> Graph:
        dropped = self.world.all_sum(np.count_nonzero(~kept))
        self.facts["filtered"] += dropped
        return graph.only(kept) if dropped else graph
