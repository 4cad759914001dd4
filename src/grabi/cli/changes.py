"""The verbs that change a stored model, on every rank."""

from grabi.cli.display import Display
from grabi.cli.queries import listed_ids
from grabi.comm import Group
from grabi.config.jobs import Forget, Update
from grabi.data.edges import SIDES
from grabi.launch.destination import output_of
from grabi.launch.world import working
from grabi.models.files import read_model
from grabi.models.trained import TrainedModel
from grabi.report.saving import save
from grabi.storage.files import Location
from grabi.storage.ownership import MODEL_RESULT
from grabi.updating.changes import updated, without


def update(job: Update, world: Group, display: Display) -> None:
    def with_new_rows() -> TrainedModel:
        """It is called once `out` is claimed, so that two updates in place cannot lose one."""
        model = read_model(Location.of(str(job.model)), world)
        return updated(model, str(job.data.path), job.data, job.again)

    if job.epochs:  # only this needs torch
        from grabi.trainer.run.retraining import retrained
        from grabi.trainer.run.run import open_run

        with open_run(job, world) as run:
            retrained(with_new_rows(), job, run, display.epoch)
    else:
        with working(job, world), output_of(job, MODEL_RESULT, world) as output:
            save(with_new_rows(), output, job.report)
    display.wrote(job.out)


def forget(job: Forget, world: Group, display: Display) -> None:
    with working(job, world), output_of(job, MODEL_RESULT, world) as output:
        given = {side: listed_ids(getattr(job, side), side, world, None) for side in SIDES}
        model = read_model(Location.of(str(job.model)), world)
        save(without(model, {side: ids for side, ids in given.items() if ids is not None}), output)
    display.wrote(job.out)
