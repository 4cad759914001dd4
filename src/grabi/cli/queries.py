"""The verbs that ask a stored model, on every rank."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import pyarrow as pa

from grabi.base.errors import require
from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Answering, Evaluate, Export, Predict, Recommend, Similar
from grabi.config.parts import Destination
from grabi.data.dataset import read_graph
from grabi.data.edges import other
from grabi.data.readers.catalogues import read_ids, read_pairs
from grabi.launch.world import working
from grabi.scorers import scorer_for
from grabi.serving import export as exports
from grabi.serving import queries
from grabi.serving.asking import Query
from grabi.serving.history import History
from grabi.serving.metrics import Evaluation
from grabi.serving.model import TrainedModel
from grabi.serving.predictions import predictions
from grabi.serving.results import ResultFile
from grabi.serving.server import Server
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.output import Output

_NO_IDS = pa.nulls(0, pa.large_string())


def evaluate(job: Evaluate, world: Group, display: Display) -> None:
    assert job.model and job.data.path
    with working(job, world), _result_file(job, world) as result:
        model = TrainedModel.read(Location.of(job.model), world)
        test = read_graph(job.data.path, model.reading(job.data), world)
        evaluation = Evaluation(model, test, job, scorer_for(job, world))
        allowed = _listed(job.allow, "items", world, job.data.encoding)
        assessment = evaluation.allowing(model, allowed).assess(model, may_repeat=True)
        if job.out:
            result.write_json(assessment)
    display.summary(assessment, job.out)


def predict(job: Predict, world: Group, display: Display) -> None:
    rows = str(job.data.path)
    _answer(job, world, display, lambda server: predictions(server, job.data, rows), seen=False)


def recommend(job: Recommend, world: Group, display: Display) -> None:
    require(
        not (job.history and job.items), "items cannot act beside history, which describes users."
    )
    unused = {*job.data.changed()} - {"encoding"}
    require(job.history or not unused, "Keys of data. can act only on a history.")
    side = "items" if job.items else "users"

    def answers(server: Server) -> Iterator[pa.Table]:
        history = History.read(job.history, job.data, server.model) if job.history else None
        query = _query(job, world, side, other(side))
        query.keep_seen, query.flag_fallback = job.keep_seen, job.flag_fallback
        query.because = job.because
        return queries.recommendations(server, query, history)

    _answer(job, world, display, answers, seen=True)


def similar(job: Similar, world: Group, display: Display) -> None:
    side = "users" if job.users else "items"
    require(not (job.titles and job.users), "titles cannot act on similar users.")
    require(
        not {*job.data.changed()} - {"encoding"}, "Of the keys of data., only encoding can act."
    )

    def answers(server: Server) -> Iterator[pa.Table]:
        query = replace(_query(job, world, side, side), together=job.together)
        return queries.neighbours(server, query)

    _answer(job, world, display, answers, seen=False)


def export(job: Export, world: Group, display: Display) -> None:
    assert job.model and job.out
    with Output(Location.of(job.out), job.overwrite, world) as output:
        with world.sharing_errors():
            earlier = exports.files_in(output.location) if world.rank == 0 else []
        with output.staging(earlier) as stage, world.sharing_errors():
            if world.rank == 0:
                model = TrainedModel.read(Location.of(job.model), Group(), seen=False)
                exports.export(model, stage, job.format, job.fold_biases, job.spreadsheet_safe)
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
        titles = Titles(job.titles, world, job.data.encoding)
        model = TrainedModel.read(Location.of(job.model), world, seen)
        for table in answers(Server(model, scorer_for(job, world))):
            result.write(table, titles.joined)
    display.wrote(job.out)


def _query(job: Recommend | Similar, world: Group, side: str, partners: str) -> Query:
    require(
        not (job.users and job.items),
        "Give users or items, not both. allow and deny limit the results.",
    )
    asked, encoding = job.users or job.items, job.data.encoding
    with world.sharing_errors():
        is_file = world.rank == 0 and job.deny and Location.of(job.deny[:1000]).is_file()
        pairs = read_pairs(job.deny, encoding) if is_file and side != partners else None
    if world.from_rank0(bool(pairs)):
        pairs = pairs or (_NO_IDS, _NO_IDS)
    return Query(
        side,
        _listed(None if asked == "all" else asked, side, world, encoding),
        job.k or 10,
        _listed(job.allow, partners, world, encoding),
        _listed(None if pairs else job.deny, partners, world, encoding),
        denied_pairs=pairs,
    )


def _listed(given: str | None, side: str, world: Group, encoding: str | None) -> pa.Array | None:
    """Rank 0 reads a list, which may lie on its host alone."""
    if given is None:
        return None
    with world.sharing_errors():
        return read_ids(given, side.removesuffix("s"), encoding) if world.rank == 0 else _NO_IDS
