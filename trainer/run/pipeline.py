"""A whole training job: read, partition, train, evaluate, save. Every rank runs it."""

from dataclasses import replace
from typing import Any

from grabi.base.errors import require
from grabi.config.algorithms import Algorithm
from grabi.config.jobs import Train
from grabi.kernels.api import Backend
from grabi.serving.metrics import Evaluation
from grabi.serving.model import TrainedModel
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.output import REPORT, SUMMARY, Output
from grabi.trainer import report
from grabi.trainer.report.samples import sample_recommendations
from grabi.trainer.run.checkpoints import Checkpoints
from grabi.trainer.run.costs import Stopwatch, costs
from grabi.trainer.run.devices import computing
from grabi.trainer.run.fit import OnEpoch, fit
from grabi.trainer.run.preparation import Preparer


def train(job: Train, preparer: Preparer, on_epoch: OnEpoch | None = None) -> TrainedModel:
    """Without `job.out` nothing is written."""
    world, clock = preparer.world, Stopwatch("read", "partition", "train", "evaluate", "save")
    with computing(job, world) as devices:
        output = checkpoints = None
        if job.out:
            output = Output(Location.of(job.out), job.overwrite, world, resumable=True)
            checkpoints = Checkpoints(job, output.location, world)
            job = checkpoints.same_layout()
        titles = Titles(job.titles, world)
        earlier = TrainedModel.read(Location.of(job.init), world, seen=False) if job.init else None
        prepared = preparer.prepare(job, devices, clock)
        dataset, algo = prepared.dataset, _algorithm(job, prepared.dataset.facts)

        def fit_and_test(kernels: Backend) -> TrainedModel:
            ready = replace(prepared, kernels=kernels)
            with clock("partition"):
                ready.grid(algo.dim)
            with clock("train"):
                model = fit(ready, algo, job, on_epoch, earlier, checkpoints)
            if not preparer.remember:
                ready.grids.clear()  # their memory is better spent on what follows
            with clock("evaluate"):
                model.summary["metrics"] = {}
                if test := dataset.held_out.get("test"):
                    evaluation = Evaluation(model, test, job.k, kernels.scorer)
                    model.summary |= evaluation.assess(model, dataset.facts["test_given"])
            return model

        model = devices.within_memory(fit_and_test, prepared.kernels, dataset.facts)
        if output:
            _save(model, output, titles if job.report else None, clock)
        else:
            model.summary |= costs(clock, world)
    return model


def _algorithm(job: Train, facts: dict[str, Any]) -> Algorithm:
    algo = job.algo.for_data(facts["has_values"])
    remedy = "algo=ials or algo.missing=zero" if algo.name == "nmf" else "algo=ials"
    require(
        facts["has_values"] or job.data.duplicates == "sum" or algo.task == "ranking",
        f"The data has no values, so {algo.name} has no ratings to fit. Use {remedy}, or name the "
        "column in data.value.",
    )
    return algo


def _save(model: TrainedModel, output: Output, titles: Titles | None, clock: Stopwatch) -> None:
    """The model and its summary, and with `titles` the report."""
    world = model.world
    with output.writing() as location:
        with clock("save"):
            model.write(location)
            samples = titles.joined(sample_recommendations(model)) if titles else None
        model.summary |= costs(clock, world)
        with world.sharing_errors():
            if world.rank == 0:
                (location / SUMMARY).write_json(model.summary)
                if samples is not None:
                    (location / REPORT).write(report.render(model.summary, samples).encode())
