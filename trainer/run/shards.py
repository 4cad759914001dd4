"""The jobs that cut a graph without training on it. They need no torch on one rank."""

from typing import Any

from grabi.base.errors import require
from grabi.comm import Group
from grabi.config.jobs import Compare, Partition
from grabi.data.dataset import load_dataset
from grabi.launch.destination import output_of
from grabi.launch.world import working
from grabi.partition.store import save_shards
from grabi.storage.ownership import COMPARISON, COMPARISON_RESULT, SHARDS_RESULT, SUMMARY
from grabi.trainer.run import layout as layouts
from grabi.trainer.run.costs import Stopwatch, costs


def partition(job: Partition, world: Group) -> dict[str, Any]:
    """Write shards for `job.ranks` ranks, from however many processes run this."""
    assert job.out
    clock, ranks = Stopwatch("read", "partition", "save"), job.ranks or world.size
    layouts.layer_counts(job, ranks)
    with working(job, world), output_of(job, SHARDS_RESULT, world) as output:
        with clock("read"):
            dataset = load_dataset(job.data, job.seed, world, stay=layouts.staying_side(job))
        with clock("partition"):
            plan = layouts.make_plan(dataset, job, ranks)
        assert plan.placement
        summary = {"data": dataset.facts.record(), "layout": plan.layout(plan.placement)}
        with clock("save"), output.publishing() as folder:
            save_shards(folder, dataset, plan.placement, summary["layout"], job.algo.dim)
        summary |= costs(clock, world)
        output.annotate(SUMMARY, summary)
    return summary


def compare(job: Compare, world: Group) -> list[dict[str, Any]]:
    """Price every layout for `job.ranks` ranks, and write compare.json."""
    assert job.out
    ranks = job.ranks or world.size
    require(ranks > 1, "compare needs ranks=N, the number of ranks to plan for.")
    layouts.layer_counts(job, ranks)
    with working(job, world), output_of(job, COMPARISON_RESULT, world) as output:
        dataset = load_dataset(job.data, job.seed, world, stay=job.partition.favourite)
        priced = layouts.compare(dataset, job, ranks)
        output.annotate(COMPARISON, priced)
    return priced
