"""Where a command's jobs run: in this process, or on local ranks that it starts."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from grabi.cli.usage import check_keys
from grabi.launch import LocalRanks, ranks_to_start, this_world
from grabi.trainer.job import Job

_PLANNING = ("partition", "compare")  # for these `ranks` is what to plan for, not what to start
_WITH_FOLDER = ("train", "partition", "compare", "generate")


class Runner:
    def __init__(self, verb: str) -> None:
        self.verb = verb
        self._local: LocalRanks | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._local:
            self._local.close()

    def run(self, job: Any) -> Any:
        check_keys(self.verb, job)
        planning = self.verb in _PLANNING
        ranks = 0 if planning else ranks_to_start(job)
        if not ranks:
            return _run(this_world(job, planning), self.verb, job)
        if not (self._local and self._local.alive and self._local.ranks == ranks):
            self.__exit__()
            self._local = LocalRanks(ranks, job.timeout)
        return self._local.run(_run, self.verb, job)[0]


def _run(world: Any, verb: str, job: Job) -> Any:
    from grabi.cli import verbs
    from grabi.cli.display import Display

    if verb in _WITH_FOLDER and not job.out:
        job = replace(job, out=world.first(new_folder()))
    with Display(silent=world.rank > 0) as display:
        return getattr(verbs, verb)(job, world, display)


def new_folder() -> str:
    stamp = time.strftime("outputs/%Y-%m-%d_%H-%M-%S")
    names = (f"{stamp}_{number}" if number else stamp for number in range(1 << 20))
    return next(name for name in names if not Path(name).exists())
