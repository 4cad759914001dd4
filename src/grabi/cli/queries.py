"""The verbs that ask a stored model, on every rank."""

from collections.abc import Callable, Iterator

import pyarrow as pa

from grabi.base.errors import require
from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Answering, Evaluate, Export, Predict, Recommend, Similar
from grabi.config.parts import Asking, Destination
from grabi.data.dataset import read_log
from grabi.data.edges import other
from grabi.data.readers.catalogues import read_ids
from grabi.launch.world import working
from grabi.scorers import scorer_for
from grabi.serving import export as exports
from grabi.serving import queries
from grabi.serving.history import History
from grabi.serving.metrics import Evaluation
from grabi.serving.model import TrainedModel
from grabi.serving.predictions import predictions
from grabi.serving.results import ResultFile
from grabi.serving.server import Server
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.output import Output


def evaluate(job: Evaluate, world: Group, display: Display) -> None:
    assert job.model and job.data.path
    with working(job, world), _result_file(job, world) as result:
        model = TrainedModel.read(Location.of(job.model), world)
        test = read_log(job.data.path, job.data, world).graph
        assessment = Evaluation(model, test, job.k, scorer_for(job, world)).assess(
            model, may_repeat=True
        )
        if job.out:
            result.write_json(assessment)
    display.summary(assessment, job.out)


def predict(job: Predict, world: Group, display: Display) -> None:
    _answer(job, world, display, lambda server: predictions(server, job.data), seen=False)


def recommend(job: Recommend, world: Group, display: Display) -> None:
    require(
        not (job.history and job.items), "items cannot act beside history, which describes users."
    )
    require(job.history or not job.data.changed(), "Keys of data. can act only on a history.")
    side = "items" if job.items else "users"

    def answers(server: Server) -> Iterator[pa.Table]:
        items = server.model.items.directory
        history = History.read(job.history, job.data, items) if job.history else None
        query = _query(job, world, side, other(side))
        query.keep_seen, query.flag_fallback = job.keep_seen, job.flag_fallback
        return queries.recommendations(server, query, history)

    _answer(job, world, display, answers, seen=not (job.history or job.keep_seen))


def similar(job: Similar, world: Group, display: Display) -> None:
    side = "users" if job.users else "items"
    require(not (job.titles and job.users), "titles cannot act on similar users.")
    _answer(
        job,
        world,
        display,
        lambda server: queries.neighbours(server, _query(job, world, side, side)),
        seen=False,
    )


def export(job: Export, world: Group, display: Display) -> None:
    assert job.model and job.out
    output = Output(Location.of(job.out), job.overwrite, world)
    with world.sharing_errors():
        earlier = exports.files_in(output.location) if world.rank == 0 else []
    with output.writing(*earlier) as location, world.sharing_errors():
        if world.rank == 0:
            model = TrainedModel.read(Location.of(job.model), Group(), seen=False)
            exports.export(model, location, job.format, job.fold_biases, job.spreadsheet_safe)
    display.wrote(job.out)


def _result_file(job: Destination, world: Group, spreadsheet_safe: bool = False) -> ResultFile:
    return ResultFile(
        Location.of(job.out) if job.out else None, job.overwrite, world, spreadsheet_safe
    )


def _answer(
    job: Answering,
    world: Group,
    display: Display,
    answers: Callable[[Server], Iterator[pa.Table | None]],
    seen: bool,
) -> None:
    assert job.model
    with working(job, world), _result_file(job, world, job.spreadsheet_safe) as result:
        titles = Titles(job.titles, world)
        model = TrainedModel.read(Location.of(job.model), world, seen)
        for table in answers(Server(model, scorer_for(job, world))):
            result.write(table, titles.joined)
    display.wrote(job.out)


def _query(job: Asking, world: Group, side: str, partners: str) -> queries.Query:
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
    return queries.Query(side, lists[0], job.k or 10, lists[1], lists[2])
