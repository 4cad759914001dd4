"""Whole jobs: read, partition, train, evaluate, save. Every rank runs the same function."""

from dataclasses import asdict
from typing import Any

from grabi.partition.comm import Group
from grabi.partition.dataset import Dataset, load_dataset
from grabi.partition.errors import require
from grabi.partition.files import Place
from grabi.partition.folder import FolderReader
from grabi.partition.output import SUMMARY, Output
from grabi.partition.placement import Placement
from grabi.partition.readers import Input
from grabi.partition.shard import Shard
from grabi.partition.store import SHARDS, load_shards, save_shards
from grabi.trainer import layout as layouts
from grabi.trainer.grid import build_grid
from grabi.trainer.job import Job
from grabi.trainer.loop import Progress, Training
from grabi.trainer.metrics import Evaluation
from grabi.trainer.model.model import Model
from grabi.trainer.model.seen import Seen
from grabi.trainer.runtime import Stopwatch, computing, peak_rss_bytes


def train(
    job: Job,
    world: Group,
    progress: Progress = lambda record, epochs: None,
    edges: Input | None = None,
    test: Input | None = None,
) -> Model:
    """`edges` and `test` stand in for the job's paths. Without `job.out` nothing is written."""
    clock = Stopwatch("read", "partition", "train", "evaluate", "save")
    output = Output(Place.of(job.out), job.overwrite, world) if job.out else None
    with computing(job, world) as kernels:
        dataset, shard, layout = _shard(job, world, clock, edges, test)
        algo = job.algo.for_data(dataset.facts["has_values"])
        require(
            dataset.facts["has_values"] or job.data.duplicates == "sum" or not algo.fits_ratings,
            f"The data has no values, so {algo.name} has no ratings to fit. Use algo=ials, or name "
            "the column in data.value.",
        )
        held_out = {
            name: Evaluation(shard.graph, graph, job.k) for name, graph in dataset.held_out.items()
        }
        require(
            not job.patience or "validation" in held_out,
            "patience needs validation edges. Raise data.validation.",
        )
        with clock("partition"):
            grid = build_grid(shard, algo.dim, kernels, layout["whole"])
        with clock("train"):
            seen = Seen(shard.distinct_edges(), algo.fits_ratings)
            training = Training(
                algo.solver(algo, grid, job.seed), seen, held_out.get("validation"), job.patience
            )
            while not training.finished:
                progress(training.step(), algo.epochs)
            model = training.model()
        model.summary = {
            "algo": {"name": algo.name, **asdict(algo)},
            "data": dataset.facts,
            "layout": layout,
            "epochs": training.records,
            "best_epoch": training.best_epoch,
            "resumed_from_epoch": 0,
            **training.solver.report(),
        }
        del training, grid
        with clock("evaluate"):
            model.summary["metrics"] = held_out["test"].metrics(model) if "test" in held_out else {}

        if output is None:
            model.summary |= _costs(clock, world)
            return model
        with output.writing() as place:
            with clock("save"):
                model.write(place)
            _write_summary(place, model.summary, clock, world)
    return model


def partition(job: Job, world: Group) -> dict[str, Any]:
    """Write shards for `job.ranks` ranks, from however many processes run this."""
    assert job.out
    clock, ranks = Stopwatch("read", "partition", "save"), job.ranks or world.size
    output = Output(Place.of(job.out), job.overwrite, world)
    with computing(job, world):
        dataset, placement, layout = _cut(job, world, ranks, clock)
        summary = {"data": dataset.facts, "layout": layout}
        with output.writing() as place:
            with clock("save"):
                save_shards(place, dataset, placement, layout, job.algo.dim)
            _write_summary(place, summary, clock, world)
    return summary


def compare(job: Job, world: Group) -> list[dict[str, Any]]:
    """Price every layout for `job.ranks` ranks, and write compare.json."""
    assert job.out
    ranks = job.ranks or world.size
    require(ranks > 1, "compare needs ranks=N, the number of ranks to plan for.")
    layouts.layer_counts(job, ranks)
    output = Output(Place.of(job.out), job.overwrite, world)
    with computing(job, world):
        dataset = load_dataset(job.data, job.seed, world, stay=job.partition.favourite)
        priced = layouts.compare(dataset, job, ranks)
    with output.writing() as place, world.together():
        if world.rank == 0:
            (place / "compare.json").write_json(priced)
    return priced


def _cut(
    job: Job,
    world: Group,
    ranks: int,
    clock: Stopwatch,
    edges: Input | None = None,
    test: Input | None = None,
) -> tuple[Dataset, Placement, dict[str, Any]]:
    layouts.layer_counts(job, ranks)
    with clock("read"):
        dataset = load_dataset(job.data, job.seed, world, edges, test, layouts.staying_side(job))
    with clock("partition"):
        plan = layouts.make_plan(dataset, job, ranks)
        assert plan.placement
        return dataset, plan.placement, plan.layout(plan.placement)


def _shard(
    job: Job, world: Group, clock: Stopwatch, edges: Input | None, test: Input | None
) -> tuple[Dataset, Shard, dict[str, Any]]:
    if job.data.shards:
        place = Place.of(job.data.shards)
        shards = FolderReader(place, SHARDS, world).manifest["layout"]["shards"]
        layers = layouts.stored_layer_count(job, shards, world.size)
        with clock("read"):
            dataset, shard, stored = load_shards(place, layers, world)
        with clock("partition"):
            plan = layouts.stored_plan(dataset, shard, job, stored["partition"])
            assert plan.placement
            return dataset, shard, stored | plan.layout(plan.placement)

    dataset, placement, layout = _cut(job, world, world.size, clock, edges, test)
    with clock("partition"):
        del dataset.train  # so that the edges are freed as soon as they have been sent
        shard = Shard.deliver(placement, layout["layers"])
        dataset.train = shard.distinct_edges()
    return dataset, shard, layout


def _costs(clock: Stopwatch, world: Group) -> dict[str, Any]:
    return {"seconds": clock.read(), "peak_rss_bytes": world.gather(peak_rss_bytes())}


def _write_summary(place: Place, summary: dict[str, Any], clock: Stopwatch, world: Group) -> None:
    summary |= _costs(clock, world)
    with world.together():
        if world.rank == 0:
            (place / SUMMARY).write_json(summary)
