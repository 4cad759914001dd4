"""The verbs that train, on every rank."""

import functools
from typing import Any

from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Train, Tune
from grabi.trainer.run import pipeline
from grabi.trainer.run.preparation import Preparer


def train(job: Train, world: Group, display: Display) -> None:
    display.summary(pipeline.train(job, Preparer(world), display.epoch).summary, job.out)


def tune(job: Tune, world: Group, display: Display) -> None:
    from grabi.trainer.tuning.tune import tune as search  # Optuna is slow to import

    display.summary(search(job, Preparer(world), display.epoch).summary, job.out)


def sweep(job: Train, world: Group, display: Display) -> dict[str, Any]:
    """`train`, as one of several jobs."""
    return pipeline.train(job, _shared_preparer(world), display.epoch).summary


@functools.cache
def _shared_preparer(world: Group) -> Preparer:
    return Preparer(world, remember=True)
