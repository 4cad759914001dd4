"""Predict the cost of candidate layouts, and choose the one that finishes first."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from grabi.config.cuts import CUTS, Cut
from grabi.data.edges import other
from grabi.data.graph import Graph
from grabi.partition.placement import Placement, apply_cut
from grabi.partition.planner.cost import Cost, min_epoch_seconds, predict_cost
from grabi.partition.planner.counts import Counts, count
from grabi.partition.planner.machine import Machine
from grabi.partition.planner.sample import Sample
from grabi.partition.planner.workload import Workload

WHOLE_DEGREES = (0, 16, 128, 1024, 2**31 - 1)
_SHORTLIST = ("bicut", "grabi", "bifennel", "refine")  # ordered from the fastest to run
_TIE_RATIO = 1.1  # plans within this factor of the best time count as equally fast
_GATHERED_EDGE_BYTES = 6  # an item number sent to rank 0, and a shard number sent back
_COUNTING_NANOSECONDS = 100  # per edge, for each set of counts


@dataclass
class Plan:
    """A layout and its predicted cost. Vertices of degree up to `whole` are made whole."""

    cut: Cut
    layers: int
    shards: int
    whole: int
    cost: Cost
    placement: Placement | None = None  # None if the cut has only been run on a sample

    def layout(self, placement: Placement) -> dict[str, Any]:
        """Return the `layout` entry of summary.json."""
        return {
            "ranks": self.layers * self.shards,
            "layers": self.layers,
            "shards": self.shards,
            "partition": self.cut.name,
            "favourite": self.cut.favourite,
            "whole": self.whole,
            **placement.statistics(),
            "predicted_bytes_per_epoch": self.cost.bytes,
            "predicted_messages_per_epoch": self.cost.messages,
            "predicted_seconds_per_epoch": self.cost.seconds,
            "predicted_memory_bytes": self.cost.memory,
        }


class _Total(NamedTuple):
    """The sort key of a plan: those that fit in memory come first, and then the fastest."""

    overflows: bool
    seconds: float  # for the cut and all epochs


@dataclass
class Planner:
    """Chooses a layout for a graph. All ranks must call each method, and get the same plan."""

    graph: Graph
    work: Workload
    ranks: int
    machine: Machine
    itemsize: int
    seed: int
    whole: int | None  # the highest degree of a whole vertex, or None to let the planner choose

    def __post_init__(self) -> None:
        self.sample = Sample(self.graph, self.seed)

    def fix(self, cut: Cut, layers: int) -> Plan:
        """Run the given cut on the full graph, and return its plan."""
        sampled = self.sample.partial and len(self._whole_degrees(layers)) > 1
        whole = self._estimate(cut, layers).whole if sampled else None
        return self.priced(
            cut, layers, apply_cut(self.graph, cut, self.ranks // layers, self.seed), whole
        )

    def priced(self, cut: Cut, layers: int, placement: Placement, whole: int | None = None) -> Plan:
        """Return the plan for a cut that has been run, with its predicted cost."""
        options = [
            (degree, count(placement, self.sample.true_degrees, self.work.batches, degree))
            for degree in (self._whole_degrees(layers) if whole is None else [whole])
        ]
        return replace(self._cheapest(cut, layers, options), placement=placement)

    def choose(self, favourite: str, layer_counts: list[int], epochs: int) -> tuple[Plan, str]:
        """Return the plan with the least total time, and a sentence that explains the choice."""
        plans: list[Plan] = []
        for cut, layers in self._candidates(favourite, layer_counts):
            if not plans or self._could_win(cut, layers, plans, epochs):
                plans = self._ranked([*plans, self._estimate(cut, layers)], epochs)
                for loser in plans[1:]:
                    loser.placement = None

        plan = plans[0]
        if plan.placement is None:
            placement = apply_cut(self.graph, plan.cut, plan.shards, self.seed)
            plan = self.priced(plan.cut, plan.layers, placement, plan.whole)
        return plan, self._reason(plans, epochs)

    def compare(self, cuts: list[Cut], layer_counts: list[int]) -> Iterator[dict[str, Any]]:
        """Run every layout on the full graph. Yield its summary, and the cut's `seconds`."""
        for layers in layer_counts:
            for cut in cuts:
                start = time.perf_counter()
                placement = apply_cut(self.graph, cut, self.ranks // layers, self.seed)
                seconds = time.perf_counter() - start
                yield self.priced(cut, layers, placement).layout(placement) | {"seconds": seconds}

    def _total(self, plan: Plan, epochs: int) -> _Total:
        seconds = self._seconds_to_cut(plan.cut) + epochs * plan.cost.seconds
        return _Total(plan.cost.memory > self.machine.memory, seconds)

    def _ranked(self, plans: list[Plan], epochs: int) -> list[Plan]:
        """Sort the plans, best first. Of nearly equally fast ones, the fewest bytes win.

        Predicted seconds are rough, whereas predicted bytes are exact.
        """
        total = partial(self._total, epochs=epochs)
        best = min(map(total, plans))
        close = [
            plan for plan in plans if total(plan) <= (best.overflows, _TIE_RATIO * best.seconds)
        ]
        winner = min(close, key=lambda plan: plan.cost.bytes)
        return sorted(plans, key=lambda plan: (plan is not winner, total(plan)))

    def _could_win(self, cut: Cut, layers: int, plans: list[Plan], epochs: int) -> bool:
        """Return whether a candidate could beat the best plan, counting the time to try it."""
        best, edges = min(self._total(plan, epochs) for plan in plans), self.graph.total_edges
        floor = min_epoch_seconds(self.work, edges, layers, self.ranks, self.machine, self.itemsize)
        overhead = self._seconds_to_cut(cut) + self._seconds_to_evaluate(cut, layers)
        return best.overflows or overhead + epochs * floor <= best.seconds

    def _reason(self, plans: list[Plan], epochs: int) -> str:
        seconds, gbit = plans[0].cost.seconds, self.machine.gbit
        reason = f"{seconds:.3g} s per epoch predicted at {gbit:.3g} Gbit/s"
        if len(plans) == 1:
            return f"{reason}; nothing better would pay for itself in {epochs} epochs"
        runner_up = plans[1]
        mine, theirs = self._total(plans[0], epochs), self._total(runner_up, epochs)
        if theirs.overflows > mine.overflows:
            outcome = "would not fit in memory"
        else:
            outcome = f"would take {theirs.seconds:.3g} s"
            if theirs < mine:
                outcome += " and send more"
        return (
            f"{reason}, and {mine.seconds:.3g} s with cutting for {epochs} epochs; the next best, "
            f"{runner_up.cut.name} on {runner_up.layers} × {runner_up.shards}, {outcome}"
        )

    def _candidates(self, favourite: str, layer_counts: list[int]) -> Iterator[tuple[Cut, int]]:
        cuts = [CUTS[name](favourite=favourite) for name in _SHORTLIST]
        if favourite == "auto":
            cuts.append(replace(cuts[-1], favourite=other(self.graph.favourite("auto"))))
        for cut in cuts:
            if cut.gathered_bytes * self.graph.total_edges < self.machine.memory / 2:
                yield from ((cut, n) for n in layer_counts if n < self.ranks or cut is cuts[0])

    def _estimate(self, cut: Cut, layers: int) -> Plan:
        """Return a candidate's plan, from a sample if the graph is large."""
        sample, shards = self.sample, self.ranks // layers
        if not sample.partial:
            return self.fix(cut, layers)
        side = self.graph.favourite(cut.favourite)
        placement = apply_cut(sample.graph(side), cut.replace(favourite=side), shards, self.seed)
        options = [
            (degree, sample.count(placement, side, self.work.batches, degree))
            for degree in self._whole_degrees(layers)
        ]
        return self._cheapest(cut, layers, options)

    def _cheapest(self, cut: Cut, layers: int, options: list[tuple[int, Counts]]) -> Plan:
        costs = [
            (predict_cost(self.work, counts, layers, self.machine, self.itemsize), whole)
            for whole, counts in options
        ]
        cost, whole = min(
            costs, key=lambda option: (option[0].memory > self.machine.memory, option[0].seconds)
        )
        return Plan(cut, layers, self.ranks // layers, whole, cost)

    def _whole_degrees(self, layers: int) -> list[int]:
        """Return the values of `whole` to try."""
        if layers > 1 or self.ranks == 1 or self.work.fetched_numbers is None:
            return [0]
        if self.whole is not None:
            return [self.whole]
        # All limits from the maximum degree up are equivalent, so try only one of them.
        top = self.sample.top_degree
        return [*(degree for degree in WHOLE_DEGREES if degree < top), top]

    def _seconds_to_cut(self, cut: Cut) -> float:
        edges, ranks = self.graph.total_edges, self.graph.group.size
        seconds = cut.nanoseconds * 1e-9 * edges
        if not cut.gathered_bytes:
            return seconds / ranks
        return seconds + _GATHERED_EDGE_BYTES * edges * (ranks > 1) / self.machine.bytes_per_second

    def _seconds_to_evaluate(self, cut: Cut, layers: int) -> float:
        edges = min(self.graph.total_edges, Sample.EDGES) / self.graph.group.size
        trial = (
            self._seconds_to_cut(cut) * Sample.EDGES / self.graph.total_edges * self.sample.partial
        )
        return trial + _COUNTING_NANOSECONDS * 1e-9 * edges * len(self._whole_degrees(layers))
