"""The cost model: an epoch's bytes, messages, memory and seconds, from the counts of a cut."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grabi.data.edges import SIDES
from grabi.partition.planner.counts import Counts, SideCounts
from grabi.partition.planner.machine import Machine
from grabi.partition.planner.workload import Workload

_SPLIT_SURCHARGE = 0.25  # on a pass: only a whole vertex's neighbours stay in cache between passes
_FUSED_TABLES = 2  # the vectors, and the model's copy or the Gram matrix's turned ones
_COPIED_BYTE = 0.5e-9


@dataclass(frozen=True)
class Cost:
    bytes: int  # per epoch, from all ranks
    messages: int  # at most
    memory: int  # on the fullest rank
    seconds: float  # per epoch


def price(work: Workload, counts: Counts, layers: int, machine: Machine, itemsize: int) -> Cost:
    """Sides take turns, so an epoch lasts as long as each side's slowest rank in turn."""
    shards, width = len(counts["users"].edges), work.dim / layers
    wired = width * (2 / itemsize if machine.half_wire else 1)
    ranks, across = shards * layers, 2 * (layers - 1) / layers
    gram_numbers = 2 * (ranks - 1) / ranks * (work.grams * work.dim + work.shared_rows) * work.dim
    gram_numbers += (ranks - 1) / ranks * work.broadcast_bytes / itemsize
    numbers = np.full(shards, gram_numbers)  # sent by one rank
    seconds = gram_numbers * itemsize / machine.bytes_per_second
    steps, messages = 2 * work.gram_calls, 2 * work.gram_calls * (ranks - 1) * ranks
    memory = np.full(shards, machine.idle_bytes)
    rates = machine.rates
    surcharge = 0 if work.fetched_numbers is None else _SPLIT_SURCHARGE

    for side, has in counts.items():
        does = work.side(side)
        mirror = does.exchanged_rows * wired + does.exchanged_numbers
        fetched = wired + (work.fetched_numbers or 0)
        dots = work.edge_dots / 2 * has.edges
        layered = across * (dots + (does.dots + does.turns * width / 2) * has.masters)
        sent = layered + mirror * (has.mirrors + has.mirrored) / 2 + fetched * has.read
        numbers += sent
        # Mirrors and masters speak in turn, and a fetch waits for its busiest end.
        waited = layered.max() + mirror * np.maximum(has.mirrors, has.mirrored).max()
        waited += fetched * np.maximum(has.read, has.readers).max()

        edges = has.edges + surcharge * has.split_edges
        computed = (
            edges * does.edge_passes * (rates.edge + rates.edge_column * width)
            + dots * rates.unfused_edge * (layers > 1)
            + (has.masters + has.mirrors) * does.row_passes * width * rates.row_column
            + has.masters * does.products * width * work.dim * rates.multiply_add
        )
        seconds += computed.max() / machine.threads + does.edge_passes * work.batches * rates.launch
        seconds += waited * itemsize * (1 / machine.bytes_per_second + _COPIED_BYTE)

        syncs = does.syncs * work.batches * bool(has.mirrors.any()) + bool(has.readers.any())
        sums = does.layer_calls * work.batches * min(2, layers - 1)
        steps += syncs + sums
        messages += ranks * (syncs * (shards - 1) + sums * (layers - 1))
        memory += _side_memory(work, has, machine, ranks, itemsize, width)

    seconds += (steps * machine.latency + messages / ranks * machine.latency / 4) * (ranks > 1)
    return Cost(
        round(numbers.sum() * layers * itemsize), messages, round(memory.max()), float(seconds)
    )


def _side_memory(
    work: Workload, has: SideCounts, machine: Machine, ranks: int, itemsize: int, width: float
) -> np.ndarray:
    """Each shard's bytes for one side: its adjacency, half of all else per edge, and its tables."""
    tables, numbers = float(work.row_memory), itemsize * work.edge_memory / 2
    if machine.is_gpu:  # the shard stays on the host, but sorting needs buffers
        edge = 8 + numbers
    elif ranks > 1:  # the shard is kept beside the adjacencies
        edge = 4 + work.value_bytes + (4 + work.value_bytes) / 2 + numbers
    else:  # the shard is the users' adjacency, and masks take a byte or two
        edge = 5 + work.value_bytes + numbers * (has.edges.max() <= work.kept_edges)
        tables = tables if work.fetched_numbers is None else _FUSED_TABLES
    rows = (has.masters + has.mirrors) / work.batches**0.5 * tables + has.readers
    return has.edges * edge + rows * width * itemsize


def rough_price(
    work: Workload, facts: dict[str, Any], ranks: int, machine: Machine, itemsize: int
) -> Cost:
    """The price before any cut: of equal shards that keep the larger side whole, as BiCut does."""
    edges = facts["edges"] / ranks
    counts: Counts = {}
    for side in sorted(SIDES, key=lambda side: -facts[side]):
        masters = facts[side] / ranks
        mirrors = min(facts[side], edges) - masters if counts else 0
        each = edges, edges * (mirrors > 0), masters, mirrors, mirrors, 0, 0
        counts[side] = SideCounts(*(np.full(ranks, max(0.0, number)) for number in each))
    return price(work, counts, 1, machine, itemsize)


def layer_seconds(
    work: Workload, edges: int, layers: int, ranks: int, machine: Machine, itemsize: int
) -> float:
    """The least that an epoch on so many layers can take, whatever the cut."""
    return 2 * (layers - 1) * work.edge_dots * edges * itemsize / ranks / machine.bytes_per_second
