"""The verbs that train, on every rank."""

import contextlib
import functools
from typing import Any

from grabi.base.errors import GrabiError
from grabi.base.notices import notify
from grabi.base.text import public
from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Train, Tune
from grabi.storage.files import Location
from grabi.storage.manifest import MODEL, read_manifest
from grabi.trainer.run import pipeline
from grabi.trainer.run.sources import CachedSource, Source


def train(job: Train, world: Group, display: Display) -> None:
    display.summary(pipeline.train(job, Source(world), display.epoch).summary, job.out)


def tune(job: Tune, world: Group, display: Display) -> None:
    from grabi.trainer.tuning.tune import tune as search  # Optuna is slow to import

    display.summary(search(job, Source(world), display.epoch).summary, job.out)


def sweep(job: Train, world: Group, display: Display) -> dict[str, Any]:
    """`train`, as one of several jobs. One that an earlier attempt finished is kept."""
    assert job.out
    earlier: dict[str, Any] = {}
    if world.rank == 0 and not job.overwrite:
        with contextlib.suppress(GrabiError):
            earlier = read_manifest(Location.of(job.out), MODEL)
    earlier = world.from_rank0(earlier)
    if earlier.get("keys") == job.deciding_keys():
        summary = earlier["summary"]
        if "test" in summary or "test_edges" not in summary["data"]:
            notify(world, f"Keeping the finished job in {public(job.out)}. See overwrite.")
            return summary
        job = job.replace(overwrite=True)  # it was stopped before its test
    return pipeline.train(job, _shared_source(world), display.epoch).summary


@functools.cache
def _shared_source(world: Group) -> Source:
    return CachedSource(world)
