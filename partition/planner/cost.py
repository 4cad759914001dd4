"""The bytes that an epoch sends, predicted from the statistics of a cut."""

from dataclasses import dataclass

import numpy as np

from grabi.partition.edges import SIDES
from grabi.partition.placement import Placement
from grabi.partition.planner.workload import Workload


@dataclass
class SideCounts:
    """With batches, each is the expected number that a batch touches, summed over batches."""

    vertices: float
    mirrors: float


def count_sides(placement: Placement, batches: int) -> dict[str, SideCounts]:
    def touched(edges: np.ndarray) -> float:
        return batches * float((1 - (1 - 1 / batches) ** edges).sum())

    counts = {}
    for side, replicas in placement.replicas.items():
        mirrors = replicas.edges[replicas.shards != replicas.masters[replicas.rows]]
        degrees = np.bincount(replicas.rows, replicas.edges)
        counts[side] = SideCounts(*placement.group.total([touched(degrees), touched(mirrors)]))
    return counts


def bytes_per_epoch(
    work: Workload,
    counts: dict[str, SideCounts],
    edges: int,
    layers: int,
    shards: int,
    itemsize: int,
) -> int:
    dim = work.dim
    numbers = 2.0 * (layers * shards - 1) * work.grams * dim**2
    dots = float(work.edge_dots * edges)
    for side in SIDES:
        does, has = work.side(side), counts[side]
        numbers += has.mirrors * (does.mirror_rows * dim + does.mirror_numbers * layers)
        numbers += does.turns * has.vertices * dim * (1 - 1 / layers)
        dots += does.dots * has.vertices
    return round(itemsize * (numbers + 2 * (layers - 1) * dots))
