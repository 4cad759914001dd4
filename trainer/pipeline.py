"""Whole jobs: read, partition, train, evaluate, save. Every rank runs the same function."""

from dataclasses import asdict
from typing import Any

from grabi.partition.comm import Group
from grabi.partition.dataset import Dataset, load_dataset
from grabi.partition.files import Place
from grabi.partition.folder import FolderReader
from grabi.partition.output import SUMMARY, Output
from grabi.partition.readers import Input
from grabi.partition.shard import Shard
from grabi.partition.store import SHARDS, load_shards, save_shards
from grabi.trainer.grid import build_grid
from grabi.trainer.job import Job
from grabi.trainer.layout import lay_out, layer_count, predicted_bytes, stored_layer_count
from grabi.trainer.loop import Progress, run_epochs, snapshot
from grabi.trainer.metrics import Evaluation
from grabi.trainer.model.model import Model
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
        with clock("partition"):
            grid = build_grid(shard, algo.dim, kernels)
        with clock("train"):
            solver = algo.solver(algo, grid, job.seed)
            epochs = run_epochs(solver, progress)
            model = snapshot(solver, shard.distinct_edges())
            del solver, grid
        with clock("evaluate"):
            held_out = dataset.held_out.get("test")
            metrics = Evaluation(model, held_out).metrics(model) if held_out else {}

        model.summary = {
            "algo": {"name": algo.name, **asdict(algo)},
            "data": dataset.facts,
            "layout": layout
            | {"predicted_bytes_per_epoch": predicted_bytes(job, dataset.facts, layout)},
            "epochs": epochs,
            "metrics": metrics,
            "resumed_from_epoch": 0,
        }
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
    layer_count(job, ranks)
    output = Output(Place.of(job.out), job.overwrite, world)
    with computing(job, world):
        with clock("read"):
            dataset = load_dataset(job.data, job.seed, world)
        with clock("partition"):
            placement, layout = lay_out(dataset.train, job, ranks)
        layout["predicted_bytes_per_epoch"] = predicted_bytes(job, dataset.facts, layout)
        summary = {"data": dataset.facts, "layout": layout}
        with output.writing() as place:
            with clock("save"):
                save_shards(place, dataset, placement, layout, job.algo.dim)
            _write_summary(place, summary, clock, world)
    return summary


def _shard(
    job: Job, world: Group, clock: Stopwatch, edges: Input | None, test: Input | None
) -> tuple[Dataset, Shard, dict[str, Any]]:
    if job.data.shards:
        place = Place.of(job.data.shards)
        shards = FolderReader(place, SHARDS, world).manifest["layout"]["shards"]
        layers = stored_layer_count(job, shards, world.size)
        with clock("read"):
            dataset, shard, layout = load_shards(place, layers, world)
        return dataset, shard, layout | {"ranks": world.size, "layers": layers}

    layer_count(job, world.size)
    with clock("read"):
        dataset = load_dataset(job.data, job.seed, world, edges, test)
    with clock("partition"):
        placement, layout = lay_out(dataset.train, job, world.size)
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
