"""Pricing layouts, and choosing the one that finishes first."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from grabi.partition.cuts import all_cuts
from grabi.partition.cuts.base import Cut
from grabi.partition.edges import other
from grabi.partition.graph import Graph
from grabi.partition.placement import Placement, place
from grabi.partition.planner.cost import Cost, layer_seconds, price
from grabi.partition.planner.counts import Counts, count
from grabi.partition.planner.machine import Machine
from grabi.partition.planner.sample import Sample
from grabi.partition.planner.workload import Workload

WHOLE_DEGREES = (0, 16, 128, 1024, 2**31 - 1)
_SHORTLIST = ("bicut", "grabi", "bifennel", "refine")  # the cheapest to run first
_CLOSE = 1.1
_PRICING_NANOSECONDS = 100  # per edge, for each set of counts


@dataclass
class Plan:
    cut: Cut
    layers: int
    shards: int
    whole: int
    cost: Cost
    placement: Placement | None = None  # unless it was priced on a sample

    def layout(self, placement: Placement) -> dict[str, Any]:
        """The `layout` of summary.json."""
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


@dataclass
class Planner:
    """All methods are collective, and give every rank the same answer."""

    graph: Graph
    work: Workload
    ranks: int
    machine: Machine
    itemsize: int
    seed: int
    whole: int | None  # None leaves the degree to the planner

    def __post_init__(self) -> None:
        self.sample = Sample(self.graph, self.seed)

    def fix(self, cut: Cut, layers: int) -> Plan:
        """Cut the whole graph, and price the result."""
        sampled = self.sample.partial and len(self._whole_degrees(layers)) > 1
        whole = self._estimate(cut, layers).whole if sampled else None
        return self.priced(
            cut, layers, place(self.graph, cut, self.ranks // layers, self.seed), whole
        )

    def priced(self, cut: Cut, layers: int, placement: Placement, whole: int | None = None) -> Plan:
        options = [
            (degree, count(placement, self.sample.true_degrees, self.work.batches, degree))
            for degree in (self._whole_degrees(layers) if whole is None else [whole])
        ]
        return replace(self._cheapest(cut, layers, options), placement=placement)

    def choose(self, favourite: str, layer_counts: list[int], epochs: int) -> tuple[Plan, str]:
        """The plan with the least total time, and the reason in a sentence."""
        plans: list[Plan] = []

        def total(plan: Plan) -> tuple[bool, float]:
            return plan.cost.memory > self.machine.memory, self._seconds_to_cut(
                plan.cut
            ) + epochs * plan.cost.seconds

        def ranked(plans: list[Plan]) -> list[Plan]:
            """Seconds are estimates and bytes are exact, so bytes decide a close race."""
            overflows, best = min(map(total, plans))
            close = [plan for plan in plans if total(plan) <= (overflows, _CLOSE * best)]
            winner = min(close, key=lambda plan: plan.cost.bytes)
            return sorted(plans, key=lambda plan: (plan is not winner, total(plan)))

        for cut, layers in self._candidates(favourite, layer_counts):
            if plans:  # pricing takes time too, so skip what could not win it back
                overflows, best = min(map(total, plans))
                floor = layer_seconds(
                    self.work,
                    self.graph.total_edges,
                    layers,
                    self.ranks,
                    self.machine,
                    self.itemsize,
                )
                if (
                    not overflows
                    and self._seconds_to_cut(cut)
                    + self._seconds_to_price(cut, layers)
                    + epochs * floor
                    > best
                ):
                    continue
            plans.append(self._estimate(cut, layers))
            plans = ranked(plans)
            for loser in plans[1:]:
                loser.placement = None

        plan, *others = plans
        reason = f"{plan.cost.seconds:.3g} s per epoch predicted at {self.machine.gbit:.3g} Gbit/s"
        if others:
            rival = others[0]
            verdict = (
                "would not fit in memory"
                if total(rival)[0] > total(plan)[0]
                else f"would take {total(rival)[1]:.3g} s"
            )
            reason += (
                f", and {total(plan)[1]:.3g} s with cutting for {epochs} epochs; the next best, "
                f"{rival.cut.name} on {rival.layers} × {rival.shards}, {verdict}"
                + " and send more"
                * (total(rival) < total(plan))
            )
        else:
            reason += f"; nothing better would pay for itself in {epochs} epochs"
        if plan.placement is None:
            placement = place(self.graph, plan.cut, plan.shards, self.seed)
            plan = self.priced(plan.cut, plan.layers, placement, plan.whole)
        return plan, reason

    def compare(self, cuts: list[Cut], layer_counts: list[int]) -> Iterator[dict[str, Any]]:
        """Every layout, cut and priced on the whole graph, with the `seconds` that the cut took."""
        for layers in layer_counts:
            for cut in cuts:
                start = time.perf_counter()
                placement = place(self.graph, cut, self.ranks // layers, self.seed)
                seconds = time.perf_counter() - start
                yield self.priced(cut, layers, placement).layout(placement) | {"seconds": seconds}

    def _candidates(self, favourite: str, layer_counts: list[int]) -> Iterator[tuple[Cut, int]]:
        cuts = [all_cuts()[name](favourite=favourite) for name in _SHORTLIST]
        if favourite == "auto":
            cuts.append(replace(cuts[-1], favourite=other(self.graph.favourite("auto"))))
        for cut in cuts:
            if cut.gathered_bytes * self.graph.total_edges < self.machine.memory / 2:
                yield from ((cut, n) for n in layer_counts if n < self.ranks or cut is cuts[0])

    def _estimate(self, cut: Cut, layers: int) -> Plan:
        sample, shards = self.sample, self.ranks // layers
        if not sample.partial:
            return self.fix(cut, layers)
        side = self.graph.favourite(cut.favourite)
        placement = place(sample.graph(side), replace(cut, favourite=side), shards, self.seed)
        options = [
            (degree, sample.count(placement, side, self.work.batches, degree))
            for degree in self._whole_degrees(layers)
        ]
        return self._cheapest(cut, layers, options)

    def _cheapest(self, cut: Cut, layers: int, options: list[tuple[int, Counts]]) -> Plan:
        costs = [
            (price(self.work, counts, layers, self.machine, self.itemsize), whole)
            for whole, counts in options
        ]
        cost, whole = min(
            costs, key=lambda option: (option[0].memory > self.machine.memory, option[0].seconds)
        )
        return Plan(cut, layers, self.ranks // layers, whole, cost)

    def _whole_degrees(self, layers: int) -> list[int]:
        if layers > 1 or self.ranks == 1 or self.work.fetched_numbers is None:
            return [0]
        if self.whole is not None:
            return [self.whole]
        # Of the degrees that make every vertex whole, one is enough.
        top = self.sample.top_degree
        return [*(degree for degree in WHOLE_DEGREES if degree < top), top]

    def _seconds_to_cut(self, cut: Cut) -> float:
        workers = 1 if cut.gathered_bytes else self.graph.group.size
        moved = (
            12 * self.graph.total_edges * (cut.gathered_bytes > 0) / self.machine.bytes_per_second
        )
        return cut.nanoseconds * 1e-9 * self.graph.total_edges / workers + moved / 2 * (
            self.graph.group.size > 1
        )

    def _seconds_to_price(self, cut: Cut, layers: int) -> float:
        edges = min(self.graph.total_edges, Sample.EDGES) / self.graph.group.size
        trial = (
            self._seconds_to_cut(cut) * Sample.EDGES / self.graph.total_edges * self.sample.partial
        )
        return trial + _PRICING_NANOSECONDS * 1e-9 * edges * len(self._whole_degrees(layers))
