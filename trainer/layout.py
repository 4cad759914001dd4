"""From a job's keys to its layout: how many layers, and which cut."""

from typing import Any

from grabi.partition.cuts.base import Cut
from grabi.partition.errors import require
from grabi.partition.graph import Graph
from grabi.partition.layers import check_layers, gcd_rule
from grabi.partition.placement import Placement, place
from grabi.partition.planner.cost import bytes_per_epoch, count_sides
from grabi.trainer.job import Job


def layer_count(job: Job, ranks: int) -> int:
    cut: Cut = job.partition
    if isinstance(job.layers, int):
        check_layers(job.layers, job.algo.dim, ranks)
        return job.layers
    return gcd_rule(job.algo.dim, ranks) if job.layers == "gcd" or cut.layered else 1


def stored_layer_count(job: Job, shards: int, ranks: int) -> int:
    """Stored shards suit any number of ranks that is a multiple of theirs."""
    require(
        ranks % shards == 0 and job.layers in ("auto", ranks // shards),
        f"{job.data.shards} holds {shards} shards, so ranks must be {shards} × layers.",
    )
    check_layers(ranks // shards, job.algo.dim, ranks)
    return ranks // shards


def lay_out(graph: Graph, job: Job, ranks: int) -> tuple[Placement, dict[str, Any]]:
    """The cut graph, and the `layout` of summary.json."""
    layers = layer_count(job, ranks)
    placement = place(graph, job.partition, ranks // layers, job.seed)
    name = "grabi" if job.partition.name == "auto" else job.partition.name
    shape = {"ranks": ranks, "layers": layers, "shards": ranks // layers, "partition": name}
    return placement, shape | placement.statistics()


def predicted_bytes(job: Job, facts: dict[str, Any], placement: Placement, layers: int) -> int:
    work = job.algo.for_data(facts["has_values"]).workload(facts["users"], facts["items"])
    counts, itemsize = count_sides(placement, work.batches), 8 if job.dtype == "float64" else 4
    return bytes_per_epoch(work, counts, facts["edges"], layers, placement.shards, itemsize)
