"""Whole jobs: read, partition, train, evaluate, save. Every rank runs the same function."""

import contextlib
from dataclasses import asdict
from functools import partial
from typing import Any

import pyarrow as pa

from grabi.base.errors import require
from grabi.comm import Group
from grabi.config.algorithms import Algorithm
from grabi.config.jobs import Job
from grabi.data.dataset import load_dataset
from grabi.kernels.api import Backend
from grabi.partition.store import save_shards
from grabi.serving.metrics import Evaluation
from grabi.serving.model import Model
from grabi.serving.seen import Seen
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.output import REPORT, SUMMARY, Output
from grabi.trainer import report
from grabi.trainer.grid import build_grid
from grabi.trainer.report.samples import sample_recommendations
from grabi.trainer.run import layout as layouts
from grabi.trainer.run.checkpoints import Checkpoints
from grabi.trainer.run.costs import Stopwatch, costs
from grabi.trainer.run.loop import Progress, Training
from grabi.trainer.run.preparation import Prepared, Preparer
from grabi.trainer.run.runtime import computing
from grabi.trainer.run.warm_start import check_fits, warm_start


def train(job: Job, preparer: Preparer, progress: Progress = lambda record, epochs: None) -> Model:
    """Without `job.out` nothing is written."""
    world, clock = preparer.world, Stopwatch("read", "partition", "train", "evaluate", "save")
    with computing(job, world) as devices:
        output = checkpoints = None
        if job.out:
            output = Output(Location.of(job.out), job.overwrite, world, resumable=True)
            checkpoints = Checkpoints(job, output.location, world)
            job = checkpoints.same_layout()
        titles = Titles(job.titles, world)
        earlier = Model.read(Location.of(job.init), world, seen=False) if job.init else None
        prepared = preparer.prepare(job, devices, clock)
        fit = partial(_fit, job, prepared, earlier, checkpoints, clock, progress)
        model = devices.within_memory(fit, prepared.kernels, prepared.dataset.facts)
        with clock("evaluate"):
            model.summary["metrics"] = {}
            if test := prepared.dataset.held_out.get("test"):
                may_repeat = prepared.dataset.facts["test_given"]
                model.summary |= Evaluation(model, test, job.k).assess(model, may_repeat)

        if output is None:
            model.summary |= costs(clock, world)
            return model
        with output.writing() as location:
            with clock("save"):
                model.write(location)
                samples = titles.joined(sample_recommendations(model)) if job.report else None
            _write_summary(location, model.summary, clock, world, samples)
    return model


def partition(job: Job, world: Group) -> dict[str, Any]:
    """Write shards for `job.ranks` ranks, from however many processes run this."""
    assert job.out
    clock, ranks = Stopwatch("read", "partition", "save"), job.ranks or world.size
    layouts.layer_counts(job, ranks)
    output = Output(Location.of(job.out), job.overwrite, world)
    with computing(job, world):
        dataset = Preparer(world).read(job, clock)
        with clock("partition"):
            plan = layouts.make_plan(dataset, job, ranks)
        assert plan.placement
        summary = {"data": dataset.facts, "layout": plan.layout(plan.placement)}
        with output.writing() as location:
            with clock("save"):
                save_shards(location, dataset, plan.placement, summary["layout"], job.algo.dim)
            _write_summary(location, summary, clock, world)
    return summary


def compare(job: Job, world: Group) -> list[dict[str, Any]]:
    """Price every layout for `job.ranks` ranks, and write compare.json."""
    assert job.out
    ranks = job.ranks or world.size
    require(ranks > 1, "compare needs ranks=N, the number of ranks to plan for.")
    layouts.layer_counts(job, ranks)
    output = Output(Location.of(job.out), job.overwrite, world)
    with computing(job, world):
        dataset = load_dataset(job.data, job.seed, world, stay=job.partition.favourite)
        priced = layouts.compare(dataset, job, ranks)
    with output.writing() as location, world.sharing_errors():
        if world.rank == 0:
            (location / "compare.json").write_json(priced)
    return priced


def _fit(
    job: Job,
    prepared: Prepared,
    earlier: Model | None,
    checkpoints: Checkpoints | None,
    clock: Stopwatch,
    progress: Progress,
    kernels: Backend,
) -> Model:
    dataset, shard, world = prepared.dataset, prepared.shard, prepared.shard.graph.group
    algo = _algorithm(job, dataset.facts)
    if earlier:
        check_fits(earlier, algo)
    held_out = dataset.held_out.get("validation")
    require(held_out or not job.patience, "patience needs validation edges. Raise data.validation.")
    if checkpoints:
        checkpoints.confirm_data(dataset.digests())
    with clock("partition"):
        grid = build_grid(
            shard, algo.dim, kernels, prepared.layout["whole"], job.network.wire == "bfloat16"
        )

    with clock("train"):
        solver = algo.solver(algo, grid, job.seed)
        if earlier:
            warm_start(solver, earlier)
        validation = Evaluation(shard.graph, held_out, job.k) if held_out else None
        training = Training(
            solver, Seen(dataset.train, algo.fits_ratings), validation, job.patience
        )
        if checkpoints and checkpoints.last:
            checkpoints.resume(training)
        resumed_from = len(training.records)
        with checkpoints.watching() if checkpoints else contextlib.nullcontext():
            while not training.finished:
                progress(training.step(), solver.options.epochs)
                if checkpoints:
                    checkpoints.after_epoch(training, prepared.layout)
        model = training.model()

    edges = sum(len(side.adjacency.neighbours) for side in grid.sides) // 2
    model.summary = {
        "algo": {"name": algo.name, **asdict(algo)},
        "data": dataset.facts,
        "layout": prepared.layout,
        "device": kernels.device.type,
        "kernels": kernels.name,
        "epochs": training.records,
        "best_epoch": training.best_epoch,
        "resumed_from_epoch": resumed_from,
        "per_rank": world.all_gather({"edges": edges, "bytes_per_epoch": training.bytes_per_epoch}),
        **solver.report(),
    }
    return model


def _algorithm(job: Job, facts: dict[str, Any]) -> Algorithm:
    algo = job.algo.for_data(facts["has_values"])
    require(
        facts["has_values"] or job.data.duplicates == "sum" or not algo.fits_ratings,
        f"The data has no values, so {algo.name} has no ratings to fit. Use algo=ials"
        f"{' or algo.missing=zero' * (algo.name == 'nmf')}, or name the column in data.value.",
    )
    return algo


def _write_summary(
    location: Location,
    summary: dict[str, Any],
    clock: Stopwatch,
    world: Group,
    samples: pa.Table | None = None,
) -> None:
    """With `samples`, the report too."""
    summary |= costs(clock, world)
    with world.sharing_errors():
        if world.rank == 0:
            (location / SUMMARY).write_json(summary)
            if samples is not None:
                (location / REPORT).write(report.render(summary, samples).encode())
