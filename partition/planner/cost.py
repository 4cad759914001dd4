"""The cost model: an epoch's bytes, messages, memory and seconds, from the counts of a cut."""

import math
from dataclasses import dataclass

import numpy as np

from grabi.config.facts import Facts
from grabi.data.edges import SIDES
from grabi.partition.planner.counts import Counts, SideCounts
from grabi.partition.planner.machine import Machine
from grabi.partition.planner.workload import Workload

# An edge of a split vertex is this much slower: its neighbour leaves the cache between passes.
_SPLIT_OVERHEAD = 0.25
_FUSED_TABLES = 2  # the vectors, and either the model's copy or their copy in the eigenbasis
_COPY_SECONDS_PER_BYTE = 0.5e-9


@dataclass(frozen=True)
class Cost:
    bytes: int  # per epoch, from all ranks
    messages: int  # at most
    memory: int  # bytes, on the rank that needs most
    seconds: float  # per epoch


def predict_cost(
    work: Workload, counts: Counts, layers: int, machine: Machine, itemsize: int
) -> Cost:
    """Predict the cost of one epoch.

    The sides are updated one after the other, so the time is the sum of each side's slowest rank.
    """
    shards, width = len(counts["users"].edges), work.dim / layers
    wire_width = width * (2 / itemsize if machine.half_wire else 1)
    ranks, all_reduce_factor = shards * layers, 2 * (layers - 1) / layers
    gram_numbers = 2 * (ranks - 1) / ranks * (work.grams * work.dim + work.shared_rows) * work.dim
    gram_numbers += (ranks - 1) / ranks * work.broadcast_bytes / itemsize
    numbers = np.full(shards, gram_numbers)  # sent by one rank
    seconds = gram_numbers * itemsize / machine.bytes_per_second
    steps, messages = 2 * work.gram_calls, 2 * work.gram_calls * (ranks - 1) * ranks
    memory = np.full(shards, machine.idle_bytes)
    rates = machine.rates
    overhead = 0 if work.fetched_numbers is None else _SPLIT_OVERHEAD

    for side, count in counts.items():
        ops = work.side(side)
        per_mirror = ops.exchanged_rows * wire_width + ops.exchanged_numbers
        per_fetch = work.fetched_rows * wire_width + (work.fetched_numbers or 0)
        dots = work.edge_dots / 2 * count.edges
        across_layers = all_reduce_factor * (
            dots + (ops.dots + ops.turns * width / 2) * count.masters
        )
        sent = (
            across_layers
            + per_mirror * (count.mirrors + count.mirrored) / 2
            + per_fetch * count.read
        )
        numbers += sent
        # Mirrors and masters send in turn, and each exchange waits for its busiest rank.
        bottleneck = (
            across_layers.max() + per_mirror * np.maximum(count.mirrors, count.mirrored).max()
        )
        bottleneck += per_fetch * np.maximum(count.read, count.readers).max()

        edges = count.edges + overhead * count.split_edges
        compute_seconds = (
            edges * ops.edge_passes * (rates.edge + rates.edge_column * width)
            + dots * rates.unfused_edge * (layers > 1)
            + (count.masters + count.mirrors) * ops.row_passes * width * rates.row_column
            + count.masters * ops.products * width * work.dim * rates.multiply_add
        )
        seconds += (
            compute_seconds.max() / machine.threads + ops.edge_passes * work.batches * rates.launch
        )
        seconds += bottleneck * itemsize * (1 / machine.bytes_per_second + _COPY_SECONDS_PER_BYTE)

        syncs = ops.syncs * work.batches * bool(count.mirrors.any()) + math.ceil(
            work.fetched_rows
        ) * bool(count.readers.any())
        sums = ops.layer_calls * work.batches * min(2, layers - 1)
        steps += syncs + sums
        messages += ranks * (syncs * (shards - 1) + sums * (layers - 1))
        memory += _side_memory(work, count, machine, ranks, itemsize, width)

    seconds += (steps * machine.latency + messages / ranks * machine.latency / 4) * (ranks > 1)
    return Cost(
        round(numbers.sum() * layers * itemsize), messages, round(memory.max()), float(seconds)
    )


def _side_memory(
    work: Workload, count: SideCounts, machine: Machine, ranks: int, itemsize: int, width: float
) -> np.ndarray:
    """Return each shard's bytes for one side: adjacency, tables and half the other edge data."""
    tables, numbers = float(work.row_memory), itemsize * work.edge_memory / 2
    if machine.is_gpu:  # the shard stays on the host, but sorting needs buffers
        edge = 8 + numbers
    elif ranks > 1:  # the shard is kept beside the adjacencies
        edge = 4 + work.value_bytes + (4 + work.value_bytes) / 2 + numbers
    else:  # the shard is the users' adjacency, and masks take a byte or two
        edge = 5 + work.value_bytes + numbers * (count.edges.max() <= work.kept_edges)
        tables = (
            tables if work.fetched_numbers is None else _FUSED_TABLES * math.ceil(work.fetched_rows)
        )
    rows = (count.masters + count.mirrors) / work.batches**0.5 * tables + count.readers
    return count.edges * edge + rows * width * itemsize


def rough_price(work: Workload, facts: Facts, ranks: int, machine: Machine, itemsize: int) -> Cost:
    """Estimate an epoch's cost without running a cut.

    It assumes equal shards that split no vertex of the larger side, as BiCut does.
    """
    edges = facts.edges / ranks
    counts: Counts = {}
    for side in sorted(SIDES, key=lambda side: -facts.count(side)):
        masters = facts.count(side) / ranks
        mirrors = min(facts.count(side), edges) - masters if counts else 0
        each = edges, edges * (mirrors > 0), masters, mirrors, mirrors, 0, 0
        counts[side] = SideCounts(*(np.full(ranks, max(0.0, number)) for number in each))
    return predict_cost(work, counts, 1, machine, itemsize)


def min_epoch_seconds(
    work: Workload, edges: int, layers: int, ranks: int, machine: Machine, itemsize: int
) -> float:
    """Return a lower bound on an epoch's time for any cut: the traffic between the layers."""
    return 2 * (layers - 1) * work.edge_dots * edges * itemsize / ranks / machine.bytes_per_second
