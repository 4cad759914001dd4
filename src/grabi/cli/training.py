"""The verbs that train, on every rank."""

import contextlib
import functools
from typing import Any

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.base.text import public
from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Backtest, Train, Tune
from grabi.data.readers.inputs import checksum_of
from grabi.launch.destination import protect_from_demo
from grabi.storage.files import Location
from grabi.storage.manifest import MODEL, read_manifest
from grabi.trainer.run import pipeline
from grabi.trainer.run.run import open_run
from grabi.trainer.run.sources import CachedSource, Source


def train(job: Train, world: Group, display: Display) -> None:
    protect_from_demo(job, world)
    display.summary(pipeline.train(job, Source(world), display.epoch).summary, job.out)


def tune(job: Tune, world: Group, display: Display) -> None:
    from grabi.trainer.tuning.tune import tune as search  # Optuna is slow to import

    protect_from_demo(job, world)
    display.summary(search(job, Source(world), display.epoch).summary, job.out)


def backtest(job: Backtest, world: Group, display: Display) -> None:
    from grabi.trainer.backtest.run import backtest as compare

    require(job.data.path, "`grabi backtest` needs data.path=...")
    display.verdict(compare(job).verdict, job.out)


def sweep(job: Train, world: Group, display: Display, sweep_id: str) -> dict[str, Any]:
    """`train`, as one of several jobs. One that an earlier attempt finished is kept."""
    assert job.out
    protect_from_demo(job, world)
    shared, deciding = _shared(world, sweep_id), job.deciding_keys()
    paths = job.input_paths().items()
    inputs = {key: shared.checksum(path) for key, path in paths if key in deciding}
    earlier: dict[str, Any] = {}
    if world.rank == 0 and not job.overwrite:
        with contextlib.suppress(GrabiError):
            earlier = read_manifest(Location.of(job.out), MODEL)
    earlier = world.from_rank0(earlier)
    summary, more = earlier.get("summary", {}), {"keys": deciding, "inputs": inputs}
    if summary.get("keys") == deciding:
        for key, checksum in inputs.items():
            require(
                summary["inputs"].get(key) == checksum,
                f"{public(job.out)} holds a finished job, but the files of {key} may have changed "
                "since. Choose another out, or pass overwrite=true to train again.",
            )
        if "test" in summary or "test_edges" not in summary["data"]:
            notify(world, f"Keeping the finished job in {public(job.out)}. See overwrite.")
            return summary
        job = job.replace(overwrite=True)  # it was stopped before its test
    with open_run(job, world) as run:
        return pipeline.train_in(run, job, shared.source, display.epoch, more).summary


class _Shared:
    """What the jobs of one sweep read only once."""

    def __init__(self, world: Group) -> None:
        self.world, self.source = world, CachedSource(world)
        self.checksum = functools.cache(self._checksum)

    def _checksum(self, path: str) -> list[str]:
        """The distinct checksums of what the hosts find at a path. All ranks must call it."""
        reads = self.world.rank == min(self.world.neighbours())
        with self.world.sharing_errors():
            mine = checksum_of(path) if reads else None
        return sorted({*filter(None, self.world.all_gather(mine))})


@functools.lru_cache(maxsize=1)
def _shared(world: Group, sweep_id: str) -> _Shared:
    return _Shared(world)
