"""The verbs that ask a stored model, on every rank."""

from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from grabi.base.errors import require
from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.data import SIDE_TABLE_KEYS
from grabi.config.jobs import Answering, Evaluate, Export, Predict, Recommend, Similar
from grabi.data.dataset import read_graph
from grabi.data.edges import other
from grabi.data.readers.side_tables import is_id_file, read_ids
from grabi.evaluation.assessment import evaluate as measure
from grabi.evaluation.given_lists import evaluate_lists
from grabi.evaluation.held_out import HeldOut
from grabi.launch.destination import output_of, result_file_of
from grabi.launch.scorers import scorer_for
from grabi.launch.world import working
from grabi.models import export as exports
from grabi.models.files import read_model
from grabi.models.trained import TrainedModel
from grabi.serving import filters
from grabi.serving.history import History
from grabi.serving.predictions import predictions
from grabi.serving.recommender import Recommender
from grabi.serving.request import Request
from grabi.serving.rules import Rules
from grabi.serving.titles import Titles
from grabi.storage.files import Location

_NO_IDS = pa.nulls(0, pa.large_string())


def evaluate(job: Evaluate, world: Group, display: Display) -> None:
    with working(job, world), result_file_of(job, world) as result:
        if job.lists:
            require(world.size == 1, "lists are evaluated in one process. Leave out ranks.")
            assessment = evaluate_lists(job.lists, str(job.data.path), job.data, job)
        else:
            assessment = _assessment(job, world)
        if job.out:
            result.write_json(assessment)
    display.summary(assessment, job.out)


def _assessment(job: Evaluate, world: Group) -> dict[str, Any]:
    model = read_model(Location.of(str(job.model)), world)
    test = read_graph(str(job.data.path), model.recipe.reading(job.data), world)
    allowed = _filter(job, "allow", model, "items")
    held_out = HeldOut.of(test, model.seen, model.recipe.measuring(job)).allowing(allowed)
    return measure(model, held_out, scorer_for(job, world), _rules(job, world))


def predict(job: Predict, world: Group, display: Display) -> None:
    def answers(recommender: Recommender) -> Iterator[pa.Table | None]:
        model, path = recommender.model, str(job.data.path)
        return predictions(model, recommender.scorer, job.data, path, job.uncertainty)

    _answer(job, world, display, answers, seen=False)


def recommend(job: Recommend, world: Group, display: Display) -> None:
    require(
        not (job.history and job.items), "items cannot act beside history, which describes users."
    )
    unused = job.data.non_default().keys() - {*(SIDE_TABLE_KEYS if job.titles else ["encoding"])}
    require(job.history or not unused, "Keys of data. can act only on a history.")
    side = "items" if job.items else "users"

    def answers(recommender: Recommender) -> Iterator[pa.Table]:
        model = recommender.model
        request = _request(job, model, side, other(side))._replace(
            history=History.read(job.history, job.data, model) if job.history else None,
            keep_seen=model.recipe.measuring(job).keep_seen,
            flag_fallback=job.flag_fallback,
            because=job.because,
        )
        return recommender.recommend(request)

    _answer(job, world, display, answers, seen=True)


def similar(job: Similar, world: Group, display: Display) -> None:
    side = "users" if job.users else "items"
    require(not (job.titles and job.users), "titles cannot act on similar users.")

    def answers(recommender: Recommender) -> Iterator[pa.Table]:
        request = _request(job, recommender.model, side, side)
        return recommender.similar(request._replace(together=job.together))

    _answer(job, world, display, answers, seen=False)


def export(job: Export, world: Group, display: Display) -> None:
    assert job.model
    output = output_of(job, exports.EXPORT_RESULT, world)
    with output, output.staging() as stage, world.sharing_errors():
        if world.rank == 0:
            model = read_model(Location.of(job.model), Group(), seen=False)
            exports.export(model, stage, job.format, job.fold_biases, job.spreadsheet_safe)
    display.wrote(job.out)


def _answer(
    job: Answering,
    world: Group,
    display: Display,
    answers: Callable[[Recommender], Iterator[pa.Table | None]],
    seen: bool,
) -> None:
    assert job.model
    with working(job, world), result_file_of(job, world, job.spreadsheet_safe) as result:
        titles = Titles(job, world, job.data)
        model = read_model(Location.of(job.model), world, seen)
        titles.require_some_of(model.items.directory)
        for table in answers(Recommender(model, scorer_for(job, world))):
            result.write(table, titles.joined)
    display.wrote(job.out)


def _request(job: Recommend | Similar, model: TrainedModel, side: str, partners: str) -> Request:
    require(
        not (job.users and job.items),
        "Give users or items, not both. allow and deny limit the results.",
    )
    asked, encoding, world = job.users or job.items, job.data.encoding, model.world
    pairs = None
    if job.deny and side != partners and _is_file(job.deny, world):
        pairs = filters.read_pairs(job.deny, model, encoding)
    return Request(
        side,
        listed_ids(None if asked == "all" else asked, side, world, encoding),
        job.k or 10,
        _filter(job, "allow", model, partners),
        None if pairs else _filter(job, "deny", model, partners),
        denied_pairs=pairs,
        rules=_rules(job, world),
    )


def _rules(job: Evaluate | Recommend | Similar, world: Group) -> Rules | None:
    with world.sharing_errors():
        return Rules.read(job.rules) if job.rules else None


def _filter(
    job: Evaluate | Recommend | Similar, key: str, model: TrainedModel, side: str
) -> pa.Array | None:
    """The ids of `allow` or `deny`."""
    if (given := getattr(job, key)) is None:
        return None
    if _is_file(given, model.world):
        return filters.read_filter(key, given, model, side, job.data.encoding)
    return filters.parse_filter(key, given, model, side)


def _is_file(given: str, world: Group) -> bool:
    with world.sharing_errors():
        found = world.rank == 0 and is_id_file(given)
    return world.from_rank0(found)


def listed_ids(given: str | None, side: str, world: Group, encoding: str | None) -> pa.Array | None:
    """Read a file of ids, or ids between commas, on rank 0. The file may lie on its host alone."""
    if given is None:
        return None
    with world.sharing_errors():
        return read_ids(given, side.removesuffix("s"), encoding) if world.rank == 0 else _NO_IDS
