"""From a job's keys to its plan: which cut, how many layers, and which vertices are whole."""

from dataclasses import replace
from typing import Any, TypeVar

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.config.cuts import CUTS, Auto
from grabi.config.parts import Planning
from grabi.data.dataset import Dataset
from grabi.partition.layers import check_layers, gcd_rule, possible_layers
from grabi.partition.planner.links import link_cost
from grabi.partition.planner.machine import Machine
from grabi.partition.planner.plan import Plan, Planner
from grabi.partition.shard import Shard
from grabi.trainer.algorithms.workloads import workload, workload_of

Job = TypeVar("Job", bound=Planning)


def layer_counts(job: Planning, ranks: int) -> list[int]:
    """The layer counts that the job's keys allow. It needs no data, so it runs before any work."""
    dim, cut = job.algo.dim, job.partition
    if isinstance(job.layers, int):
        check_layers(job.layers, dim, ranks)
        counts = [job.layers]
    elif job.layers == "gcd" or cut.layered:
        counts = [gcd_rule(dim, ranks)]
    else:
        counts = possible_layers(dim, ranks) if cut.name == "auto" else [1]
    return _fit_for_whole(job, counts)


def stored_layer_count(job: Planning, shards: int, ranks: int) -> int:
    """Stored shards suit any number of ranks that is a multiple of theirs."""
    require(
        ranks % shards == 0 and job.layers in ("auto", ranks // shards),
        f"{job.data.shards} holds {shards} shards, so ranks must be {shards} × layers.",
    )
    require(
        job.partition == Auto(),
        "partition cannot act on data.shards, which are cut already.",
    )
    return layer_counts(job.replace(layers=ranks // shards), ranks)[0]


def with_layout(job: Job, layout: dict[str, Any], ranks: int) -> Job:
    """Fix the planner's earlier choices in a job, as far as its own keys leave them open."""
    if layout["ranks"] != ranks or job.layers not in ("auto", layout["layers"]):
        return job
    if job.partition.name == "auto" and not job.data.shards:
        cut = CUTS[layout["partition"]](favourite=layout["favourite"])
        job = job.replace(partition=cut, layers=layout["layers"])
    same_cut = job.data.shards or job.partition.name == layout["partition"]
    return job.replace(whole=layout["whole"]) if same_cut and job.whole == "auto" else job


def staying_side(job: Planning) -> str | None:
    return job.partition.favourite if job.partition.stays else None


def make_plan(dataset: Dataset, job: Planning, ranks: int, gpu_bytes: int | None = None) -> Plan:
    """With `gpu_bytes`, the plan is for GPUs that have so much memory free."""
    planner = _planner(dataset, job, ranks, gpu_bytes)
    cut, counts = job.partition, layer_counts(job, ranks)
    if not isinstance(cut, Auto):
        return planner.fix(cut, counts[0])
    if ranks == 1:
        return planner.fix(CUTS["bicut"](), 1)
    epochs = cut.epochs or job.algo.for_data(dataset.facts).epochs
    plan, reason = planner.choose(cut.favourite, counts, epochs)
    whole = f", whole up to degree {plan.whole}" if plan.whole else ""
    notify(
        dataset.train.group,
        f"Chose {plan.cut.name} on L × P = {plan.layers} × {plan.shards}{whole}: {reason}.",
    )
    return plan


def stored_plan(
    dataset: Dataset, shard: Shard, job: Planning, layout: dict[str, Any], gpu_bytes: int | None
) -> Plan:
    planner = _planner(dataset, job, shard.graph.group.size, gpu_bytes)
    cut = CUTS[layout["partition"]](favourite=layout["favourite"])
    return planner.priced(cut, shard.layers, shard.placement())


def link_bytes(dataset: Dataset, job: Planning, ranks: int) -> dict[str, int]:
    """What a layout's summary says of links, if the job has any."""
    if not job.links.are_asked_for:
        return {}
    cost = link_cost(job.links.for_data(dataset.facts), dataset.train, ranks)
    return {"predicted_link_bytes": cost.bytes}


def compare(dataset: Dataset, job: Planning, ranks: int) -> list[dict[str, Any]]:
    """Every layout that the job's keys allow, the quickest epoch first."""
    cuts = [job.partition]
    if job.partition.name == "auto":
        cuts = [
            kind(favourite=job.partition.favourite) for name, kind in CUTS.items() if name != "auto"
        ]
    counts = layer_counts(job.replace(partition=Auto()), ranks)
    layouts = _planner(dataset, job, ranks).compare(cuts, counts)
    links = link_bytes(dataset, job, ranks)
    return sorted(
        (layout | links for layout in layouts),
        key=lambda layout: layout["predicted_seconds_per_epoch"],
    )


def _planner(dataset: Dataset, job: Planning, ranks: int, gpu_bytes: int | None = None) -> Planner:
    facts, graph = dataset.facts, dataset.train
    work = workload_of(job.algorithms(facts), facts.users, facts.items)
    values = graph.edges.values
    work = work.for_values(0 if values is None else values.itemsize if ranks == 1 else 4)
    machine = Machine.of(graph.group, ranks, job.network, job.memory_gb)
    if gpu_bytes is not None:
        machine = machine.on_gpus(min(graph.group.all_gather(gpu_bytes)))
    if job.links.are_asked_for and not machine.is_gpu:  # they are built on the host
        links = link_cost(job.links.for_data(facts), graph, ranks)
        machine = replace(machine, idle_bytes=machine.idle_bytes + links.memory)
    whole = job.whole if isinstance(job.whole, int) else 0 if job.whole == "off" else None
    return Planner(graph, work, ranks, machine, job.itemsize, job.seed, whole)


def _fit_for_whole(job: Planning, counts: list[int]) -> list[int]:
    if isinstance(job.whole, str) or not job.whole:
        return counts
    able = workload(job.algo, 1, 1).fetched_numbers is not None
    require(
        able and 1 in counts, f"whole={job.whole} can act only for als and ials, with layers=1."
    )
    return [1]
