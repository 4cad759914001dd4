"""What each verb does, on every rank."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from grabi.base.errors import require
from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Job
from grabi.data.dataset import read_log
from grabi.data.edges import other
from grabi.data.generators import write_graph
from grabi.data.readers.catalogues import read_ids
from grabi.serving import export as exports
from grabi.serving import queries
from grabi.serving.metrics import Evaluation
from grabi.serving.model import Model
from grabi.serving.predictions import predictions
from grabi.serving.results import ResultFile
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.output import Output
from grabi.trainer.run import pipeline
from grabi.trainer.run.preparation import Preparer
from grabi.trainer.run.runtime import computing


def train(job: Job, world: Group, display: Display) -> None:
    display.summary(pipeline.train(job, Preparer(world), display.epoch).summary, job.out)


def sweep(job: Job, world: Group, display: Display) -> dict[str, Any]:
    """`train`, as one of several jobs."""
    return pipeline.train(job, _shared_preparer(world), display.epoch).summary


def partition(job: Job, world: Group, display: Display) -> None:
    display.summary(pipeline.partition(job, world), job.out)


def compare(job: Job, world: Group, display: Display) -> None:
    display.layouts(pipeline.compare(job, world), job.out)


def generate(job: Job, world: Group, display: Display) -> None:
    assert job.out
    output = Output(Location.of(job.out), job.overwrite, world)
    with computing(job, world), output.writing("part-*.parquet") as location:
        edges = write_graph(job.graph, job.seed, location, world)
    display.wrote(job.out, f"{edges:,} edges to ")


def evaluate(job: Job, world: Group, display: Display) -> None:
    assert job.model and job.data.path
    with computing(job, world) as devices, _result_file(job, world) as result:
        model = Model.read(Location.of(job.model), world)
        model.scorer = devices.for_queries()
        test = read_log(job.data.path, job.data, world).graph
        assessment = Evaluation(model, test, job.k).assess(model, may_repeat=True)
        if job.out:
            result.write_json(assessment)
    display.summary(assessment, job.out)


def predict(job: Job, world: Group, display: Display) -> None:
    _answer(job, world, display, lambda model: predictions(model, job.data), seen=False)


def recommend(job: Job, world: Group, display: Display) -> None:
    require(
        not (job.history and job.items), "items cannot act beside history, which describes users."
    )
    require(job.history or not job.data.changed(), "Keys of data. can act only on a history.")
    side = "items" if job.items else "users"

    def answers(model: Model) -> Iterator[pa.Table]:
        history = (
            read_log(job.history, job.data, world, may_be_empty=True).graph if job.history else None
        )
        return queries.recommendations(model, _query(job, world, side, other(side)), history)

    _answer(job, world, display, answers, seen=not (job.history or job.keep_seen))


def similar(job: Job, world: Group, display: Display) -> None:
    side = "users" if job.users else "items"
    require(not (job.titles and job.users), "titles cannot act on similar users.")
    _answer(
        job,
        world,
        display,
        lambda model: queries.neighbours(model, _query(job, world, side, side)),
        seen=False,
    )


def export(job: Job, world: Group, display: Display) -> None:
    assert job.model and job.out
    output = Output(Location.of(job.out), job.overwrite, world)
    with world.sharing_errors():
        earlier = exports.files_in(output.location) if world.rank == 0 else []
    with output.writing(*earlier) as location, world.sharing_errors():
        if world.rank == 0:
            model = Model.read(Location.of(job.model), Group(), seen=False)
            exports.export(model, location, job.format, job.fold_biases, job.spreadsheet_safe)
    display.wrote(job.out)


@functools.cache
def _shared_preparer(world: Group) -> Preparer:
    return Preparer(world, remember=True)


def _result_file(job: Job, world: Group) -> ResultFile:
    return ResultFile(
        Location.of(job.out) if job.out else None, job.overwrite, world, job.spreadsheet_safe
    )


def _answer(
    job: Job,
    world: Group,
    display: Display,
    answers: Callable[[Model], Iterator[pa.Table | None]],
    seen: bool,
) -> None:
    assert job.model
    with computing(job, world) as devices, _result_file(job, world) as result:
        titles = Titles(job.titles, world)
        model = Model.read(Location.of(job.model), world, seen)
        model.scorer = devices.for_queries()
        for table in answers(model):
            result.write(table, titles.joined)
    display.wrote(job.out)


def _query(job: Job, world: Group, side: str, partners: str) -> queries.Query:
    """Rank 0 reads the lists, which may lie on its host alone."""
    require(
        not (job.users and job.items),
        "Give users or items, not both. allow and deny limit the results.",
    )

    def listed(given: str | None, side: str) -> pa.Array | None:
        if given is None:
            return None
        return (
            read_ids(given, side.removesuffix("s"))
            if world.rank == 0
            else pa.array([], pa.large_string())
        )

    asked = job.users or job.items
    with world.sharing_errors():
        lists = (
            listed(None if asked == "all" else asked, side),
            listed(job.allow, partners),
            listed(job.deny, partners),
        )
    return queries.Query(
        side, lists[0], job.k or 10, lists[1], lists[2], job.keep_seen, job.flag_fallback
    )
