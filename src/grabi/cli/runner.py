"""Where a command's jobs run: in this process, or on local ranks that it starts."""

import importlib
import os
import re
import time
import uuid
from pathlib import Path
from typing import Any, Self

from grabi.base.errors import Stopped, require
from grabi.base.selection import selection_metric
from grabi.base.text import public
from grabi.cli.display import Display
from grabi.config.jobs import Job
from grabi.launch.local import LocalRanks
from grabi.launch.world import ranks_to_start, this_world

_RANKING = "sweep.json"
_MODULES = {
    **dict.fromkeys(("train", "tune", "sweep", "backtest"), "training"),
    **dict.fromkeys(("partition", "compare", "generate"), "graphs"),
    **dict.fromkeys(("update", "forget"), "changes"),
    "serve": "service",
}


class Runner:
    """In a sweep, job n writes to `out/n`, and the jobs of `train` are ranked at the end."""

    def __init__(self, verb: str) -> None:
        self.verb = verb
        self._local: LocalRanks | None = None
        self._folder: str | None = None
        self._stop: Stopped | None = None
        self._trials: list[dict[str, Any]] = []
        self._id = uuid.uuid4().hex

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._local:
            self._local.close()
        if self._trials and os.environ.get("RANK", "0") == "0":
            self._rank_trials()

    def run(self, job: Any) -> None:
        if job.writes_folder and not job.out:
            job = job.replace(out=self._on_ranks(job, _new_folder))
        self._on_ranks(job, _run, self.verb, job)

    def run_trial(self, job: Any, number: int, keys: list[str], direction: str) -> float | None:
        """Returns the validation metric, for a sweeper that optimizes it in some `direction`."""
        if self._stop:  # Hydra goes on after a job that raises
            raise self._stop
        try:
            validation = self._trial(job, number, keys)
        except Stopped as stop:
            self._stop = stop
            raise
        if not validation:
            return None
        name = selection_metric(validation)[0]
        right = "minimize" if name == "rmse" else "maximize"
        require(
            direction in ("", right),
            f"The sweeper would look for the worst {name}. Pass hydra.sweeper.direction={right}.",
        )
        return validation[name]

    def keep(self, file: Path) -> None:
        """Put a sweeper's own file, if it wrote one, with the sweep's results."""
        if self._folder and file.exists() and os.environ.get("RANK", "0") == "0":
            from grabi.storage.files import Location
            from grabi.storage.ownership import require_replaceable

            kept = Location.of(self._folder) / file.name
            if kept.exists():
                require_replaceable(kept, bool(re.search(rb"best_value:|solutions:", kept.read())))
            kept.write(file.read_bytes())

    def _trial(self, job: Any, number: int, keys: list[str]) -> dict[str, float] | None:
        if job.writes_folder:
            self._folder = job.out or self._folder or self._on_ranks(job, _new_folder)
            path, mark, parameters = (
                self._folder.partition("?") if "://" in self._folder else (self._folder, "", "")
            )
            job = job.replace(out=f"{path}/{number}{mark}{parameters}")
        if self.verb != "train":
            return self._on_ranks(job, _run, self.verb, job)

        self._on_ranks(job, _require_own_ranking, self._folder)
        if job.data.validation is None and not job.data.shards:  # test edges must not choose
            job = job.replace(data=job.data.replace(validation=0.1))
        job = job.with_defaults(refit=False)
        summary = self._on_ranks(job, _run, "sweep", job, self._id)
        validation = summary["epochs"][summary["best_epoch"] - 1].get("validation", {})
        trial = {
            "keys": [public(key) for key in keys],
            "out": public(job.out),
            "validation": validation,
            "metrics": summary["metrics"],
        }
        self._trials.append(trial | {"seconds": summary["seconds"]["total"]})
        return validation

    def _rank_trials(self) -> None:
        from grabi.storage.files import Location

        trials = sorted(
            self._trials,
            key=lambda t: selection_metric(t["validation"]) if t["validation"] else ("~", 0),
        )
        assert self._folder
        (Location.of(self._folder) / _RANKING).write_json(trials)
        Display().trials(trials, self._folder)

    def _on_ranks(self, job: Job, function: Any, *arguments: Any) -> Any:
        planning = job.only_plans
        ranks = 0 if planning else ranks_to_start(job)
        if not ranks:
            return function(this_world(job, planning), *arguments)
        if not (self._local and self._local.alive and self._local.ranks == ranks):
            if self._local:
                self._local.close()
            self._local = LocalRanks(ranks, job.timeout, _module_of(self.verb))
        return self._local.run(function, *arguments)[0]


def _module_of(verb: str) -> str:
    """Only the module of the verbs that train imports torch."""
    return f"grabi.cli.{_MODULES.get(verb, 'queries')}"


def _run(world: Any, verb: str, job: Job, *more: Any) -> Any:
    with Display(silent=world.rank > 0) as display:
        return getattr(importlib.import_module(_module_of(verb)), verb)(job, world, display, *more)


def _require_own_ranking(world: Any, folder: str) -> None:
    """Refuse to start a sweep that would end by replacing someone else's file."""
    from grabi.storage.files import Location
    from grabi.storage.ownership import holds_records, require_replaceable

    file = Location.of(folder) / _RANKING
    with world.sharing_errors():
        if world.rank == 0 and file.exists():
            require_replaceable(file, holds_records(file, "keys", "out", "validation"))


def _new_folder(world: Any) -> str:
    stamp = time.strftime("outputs/%Y-%m-%d_%H-%M-%S")
    names = (f"{stamp}_{number}" if number else stamp for number in range(1 << 20))
    return world.from_rank0(next(name for name in names if not Path(name).exists()))
