"""The steps after fitting: test a model, save it, and describe it. All ranks call each function."""

from dataclasses import replace
from typing import Any

from grabi import report
from grabi.config.data import FeatureTables, Paths
from grabi.config.jobs import Train
from grabi.config.recipe import Recipe
from grabi.evaluation.assessment import assess
from grabi.evaluation.cold import cold_items
from grabi.evaluation.held_out import HeldOut
from grabi.models.families import assembled
from grabi.models.files import write_manifest, write_model
from grabi.models.links.building import Linker
from grabi.models.trained import TrainedModel
from grabi.report.samples import sample_recommendations
from grabi.storage.folder import FolderWriter
from grabi.storage.output import REPORT, SUMMARY
from grabi.trainer.run.costs import costs
from grabi.trainer.run.prepared import Prepared
from grabi.trainer.run.run import Run


def finalize(model: TrainedModel, job: Train, prepared: Prepared) -> TrainedModel:
    """Add the ids that have only features, and the recipe."""
    parts = [part.finished(model.seen, prepared.kernels.scorer) for part in model.family.parts]
    model = replace(model, family=assembled(parts))
    for side, encoded in prepared.features.items():
        model = model.with_ids(side, encoded.newcomers)
    own = {f"data.{name}" for name in (*Paths.names(), *FeatureTables.names())}
    found = {f"data.{name}": value for name, value in prepared.dataset.data.as_keys().items()}
    keys = job.deciding_keys() | {key: value for key, value in found.items() if key not in own}
    recipe = Recipe(keys, prepared.dataset.facts.last_time)
    return replace(model, recipe=recipe).with_summary({"metrics": {}})


def with_links(model: TrainedModel, job: Train, prepared: Prepared, run: Run) -> TrainedModel:
    """Add links between the items, if the job asks for them."""
    if not job.links.are_asked_for:
        return model
    world, options = run.world, job.links.for_data(prepared.dataset.facts)
    with run.clock("train"):
        before = world.meter.bytes
        links = Linker(model).build(options)
    count, sent = world.all_sum([len(links.targets), world.meter.bytes - before]).tolist()
    summary = {"options": options.values(), "count": count, "bytes_sent": sent}
    return replace(model, links=links).with_summary({"links": summary})


def test(model: TrainedModel, job: Train, prepared: Prepared, run: Run) -> dict[str, Any]:
    """The test's part of the summary. A test that fails costs only a warning."""
    dataset, scorer = prepared.dataset, prepared.kernels.scorer
    results: dict[str, Any] = {}
    if "test" in dataset.held_out:
        with run.clock("evaluate"), run.dispensable("The test"):
            held_out = HeldOut.of(dataset.held_out["test"], model.seen, job)
            results |= assess(model, held_out, scorer, dataset.facts.test_given)
            if "items" in prepared.features:
                results |= cold_items(model, held_out, scorer, prepared.features["items"].features)
    return results


def save(model: TrainedModel, run: Run) -> FolderWriter | None:
    if not run.output:
        return None
    with run.clock("save"), run.output.publishing() as folder:
        model = model.with_summary(costs(run.clock, run.world))
        write_model(model, folder)
    with run.dispensable(SUMMARY):
        run.output.annotate(SUMMARY, model.summary)
    return folder


def describe(model: TrainedModel, job: Train, run: Run, folder: FolderWriter) -> None:
    """Bring the saved model's summary up to date, and write its report."""
    assert run.output
    with run.dispensable(SUMMARY):
        write_manifest(model, folder)
        run.output.annotate(SUMMARY, model.summary)
    if job.report:
        with run.dispensable(REPORT):
            samples = run.titles.joined(sample_recommendations(model))
            run.output.annotate(REPORT, report.render(model.summary, samples, model.recipe.keys))
