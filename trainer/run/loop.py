"""The training loop."""

import copy
import math
import time
from collections.abc import Callable, Container
from typing import Any

from grabi.base.selection import selection_metric
from grabi.data.edges import SIDES
from grabi.models.embedding import Embedding
from grabi.models.families import Family, assembled
from grabi.models.families.base import Factorization
from grabi.models.families.paired import PREFIX
from grabi.trainer.run.learner import Learner

_BEST = "best_"


class Training:
    """Runs the epochs of the first learner. Those of any ranker are spread evenly among them.

    With `patience`, it stops after that many epochs without a better validation, and keeps the
    first learner's best epoch. All ranks must call each method.
    """

    def __init__(
        self,
        learners: list[Learner],
        validate: Callable[[Family], dict[str, float]] | None,
        patience: int | None,
    ) -> None:
        self.learners, self.validate, self.patience = learners, validate, patience
        self.lead, self.grid = learners[0], learners[0].grid
        self.records: list[dict[str, Any]] = []
        self.bytes_per_epoch = 0  # from this rank
        self.best: Factorization | None = None
        self.stopped = False  # by its caller

    @property
    def best_epoch(self) -> int:
        """The epoch whose model is kept."""
        if not self.patience or not self.records:
            return len(self.records)
        best = min(self.records, key=lambda record: selection_metric(record["validation"])[1])
        return best["epoch"]

    @property
    def finished(self) -> bool:
        done = len(self.records)
        stalled = self.patience is not None and done - self.best_epoch >= self.patience
        ended = done >= self.lead.algo.epochs or self.lead.solver.converged
        return ended or stalled or self.stopped

    def step(self, measured: Container[int] | None = None) -> dict[str, Any]:
        """Run one epoch. It is validated if it is among `measured`, or if that is None."""
        number = len(self.records) + 1
        record = {"epoch": number, "seconds": 0.0, "bytes_sent": 0}
        self.bytes_per_epoch = 0
        for learner in reversed(self.learners):  # so that the loss is the first one's
            while learner.epochs_done < self._due(learner, number):
                self._run_epoch(learner, record)
        self.records.append(record)
        if self.validate and (measured is None or number in measured or self.lead.solver.converged):
            parts = [learner.snapshot() for learner in self.learners]
            record["validation"] = self.validate(assembled(parts))  # type: ignore[assignment]
            if self.patience and self.best_epoch == number:
                self.best = parts[0]
        return record

    def model(self) -> Family:
        parts = [self.lead.completed(self.best or self.lead.snapshot(last=True))]
        for learner in self.learners[1:]:
            while learner.epochs_done < learner.algo.epochs:  # the first one has stopped early
                self._run_epoch(learner, {"seconds": 0, "bytes_sent": 0})
            parts.append(learner.completed(learner.snapshot(last=True)))
        return assembled(parts)

    def state(self) -> tuple[dict[str, Embedding], dict[str, Any]]:
        """A copy of all that decides the rest of the run: tables by id, and plain numbers."""
        sides = {side.name: Embedding(side.directory, {}) for side in self.grid.sides}
        numbers = {"epochs": self.records}
        for prefix, learner in zip(("", PREFIX), self.learners, strict=False):
            numbers[f"{prefix}solver"] = learner.solver.scalars  # type: ignore[assignment]
            for side, columns in learner.state().items():
                sides[side].columns |= {prefix + name: table for name, table in columns.items()}
        for side in SIDES if self.best else ():
            assert self.best
            sides[side].columns |= {_BEST + n: t for n, t in self.best.side(side).columns.items()}
        return sides, copy.deepcopy(numbers)

    def restore(self, sides: dict[str, Embedding], numbers: dict[str, Any]) -> None:
        def columns(side: str, prefix: str) -> dict:
            stored = sides[side].columns.items()
            return {name.removeprefix(prefix): t for name, t in stored if name.startswith(prefix)}

        self.records = numbers["epochs"]
        for prefix, learner in zip(("", PREFIX), self.learners, strict=False):
            state = {side: columns(side, prefix) for side in SIDES}
            learner.restore(
                state, numbers[f"{prefix}solver"], self._due(learner, len(self.records))
            )
        if self.patience:
            self.best = self.lead.snapshot()
            for side in SIDES:
                self.best.side(side).columns |= columns(side, _BEST)

    def _due(self, learner: Learner, epoch: int) -> int:
        """How many epochs a learner has run by the end of this one."""
        return math.ceil(epoch * learner.algo.epochs / self.lead.algo.epochs)

    def _run_epoch(self, learner: Learner, record: dict[str, Any]) -> None:
        meter, start = self.grid.world.meter, time.perf_counter()
        before = meter.bytes
        share = learner.update()
        mine = meter.bytes - before
        # The sum waits for the slowest rank, and reading a GPU's share waits for the GPU.
        record["loss"], sent = self.grid.sum_shares(share, mine)
        record["seconds"] += time.perf_counter() - start
        record["bytes_sent"] += round(sent)
        self.bytes_per_epoch += mine
        learner.conclude_epoch(record["loss"])
