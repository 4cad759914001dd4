"""The training loop."""

import copy
import math
import time
from collections.abc import Callable, Container
from dataclasses import replace
from typing import Any

import numpy as np

from grabi.base.errors import GrabiError
from grabi.base.selection import selection_metric
from grabi.data.edges import SIDES
from grabi.models.embedding import Embedding
from grabi.models.families import family_of
from grabi.models.families.base import Factorization
from grabi.models.seen import Seen
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid.tables import from_owners, to_owners
from grabi.trainer.run.priors import Prior

_MODEL = ("vector", "bias")


class Training:
    """Runs a solver's epochs.

    With `patience`, it stops after that many epochs without a better validation.
    """

    def __init__(
        self,
        solver: Solver,
        seen: Seen,
        validate: Callable[[Factorization], dict[str, float]] | None,
        patience: int | None,
        priors: dict[str, Prior],
    ) -> None:
        self.priors = priors
        self.solver, self.seen, self.validate, self.patience = solver, seen, validate, patience
        self.records: list[dict[str, Any]] = []
        self.bytes_per_epoch = 0  # from this rank
        self.best: Factorization | None = None
        self.stopped = False  # by its caller

    @property
    def best_epoch(self) -> int:
        """The epoch whose model is kept."""
        if not self.patience or not self.records:
            return len(self.records)
        return min(self.records, key=lambda record: selection_metric(record["validation"])[1])[
            "epoch"
        ]

    @property
    def finished(self) -> bool:
        done = len(self.records)
        stalled = self.patience is not None and done - self.best_epoch >= self.patience
        ended = done >= self.solver.options.epochs or self.solver.converged
        return ended or stalled or self.stopped

    def step(self, measured: Container[int] | None = None) -> dict[str, Any]:
        record = self._timed_epoch(len(self.records) + 1)
        self.records.append(record)
        if not (math.isfinite(record["loss"]) and record["loss"] < self.solver.ceiling):
            raise self._diverged()
        for prior in self.priors.values():
            prior.refit()
        wanted = measured is None or record["epoch"] in measured or self.solver.converged
        if self.validate and wanted:
            model = self._snapshot()
            record["validation"] = self.validate(model)
            if self.patience and self.best_epoch == record["epoch"]:
                self.best = model
        return record

    def model(self) -> Factorization:
        model = self.best or self._snapshot(last=True)
        maps = {side: prior.final_map(model.side(side)) for side, prior in self.priors.items()}
        return replace(model, feature_maps=maps)

    def state(self) -> tuple[dict[str, Embedding], dict[str, Any]]:
        """A copy of all that decides the rest of the run: tables by id, and plain numbers."""
        solver, model = self.solver, self._snapshot()
        for side in solver.grid.sides:
            columns = model.side(side.name).columns
            for name, table in solver.state(side).items():
                if name not in columns:
                    columns[name] = to_owners(side, table)
            if side.name in self.priors:
                columns["dual"] = self.priors[side.name].dual
            if self.best:
                columns |= {
                    f"best_{name}": self.best.side(side.name).columns[name] for name in _MODEL
                }
        numbers = copy.deepcopy({"epochs": self.records, "solver": solver.scalars})
        return {name: model.side(name) for name in SIDES}, numbers

    def restore(self, sides: dict[str, Embedding], numbers: dict[str, Any]) -> None:
        solver = self.solver
        self.records, solver.scalars = numbers["epochs"], numbers["solver"]
        for side in solver.grid.sides:
            for name, table in solver.state(side).items():
                from_owners(side, sides[side.name].columns[name], table)
        for name, prior in self.priors.items():
            prior.adopt(sides[name].columns["dual"])
        if self.patience:
            self.best = self._snapshot()
            for name, stored in sides.items():
                self.best.side(name).columns |= {
                    column: stored.columns[f"best_{column}"] for column in _MODEL
                }

    def _timed_epoch(self, number: int) -> dict[str, Any]:
        grid = self.solver.grid
        start, before = time.perf_counter(), grid.world.meter.bytes
        share = self.solver.epoch(number)
        self.bytes_per_epoch = grid.world.meter.bytes - before
        # The sum waits for the slowest rank, and reading a GPU's share waits for the GPU.
        loss, sent = grid.sum_shares(share, self.bytes_per_epoch)
        seconds = time.perf_counter() - start
        return {"epoch": number, "seconds": seconds, "bytes_sent": round(sent), "loss": loss}

    def _snapshot(self, last: bool = False) -> Factorization:
        """The model as it stands, in a form that is independent of the layout."""
        solver, sides = self.solver, []
        for side in solver.grid.sides:
            columns = {
                name: to_owners(side, table, last) for name, table in solver.tables(side).items()
            }
            if side.world.all_sum(
                not all(
                    np.isfinite([t.min(initial=0), t.max(initial=0)]).all()
                    for t in columns.values()
                )
            ):
                raise self._diverged()
            sides.append(Embedding(side.directory, self.seen.tallies[side.name] | columns))
        return family_of(solver.options)(solver.options, solver.scale, sides[0], sides[1])

    def _diverged(self) -> GrabiError:
        epoch, loss = len(self.records), self.records[-1]["loss"]
        return GrabiError(
            f"Training diverged in epoch {epoch}, at a loss of {loss:.3g}. {self.solver.advice}"
        )
