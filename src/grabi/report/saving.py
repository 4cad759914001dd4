"""Save a model that no training job is saving, with its summary and its report."""

from grabi.models.files import write_model
from grabi.models.trained import TrainedModel
from grabi.report import render
from grabi.report.samples import sample_recommendations
from grabi.storage.output import REPORT, SUMMARY, Output


def report_of(model: TrainedModel) -> str | None:
    """None if the model's summary is missing."""
    complete = {"algo", "data", "epochs", "layout", "seconds"} <= model.summary.keys()
    return (
        render(model.summary, sample_recommendations(model), model.recipe.keys)
        if complete
        else None
    )


def save(model: TrainedModel, output: Output, with_report: bool = True) -> None:
    """All ranks must call it."""
    with output.publishing() as folder:
        write_model(model, folder)
    if model.summary:
        output.annotate(SUMMARY, model.summary)
    if with_report and (page := report_of(model)):
        output.annotate(REPORT, page)
