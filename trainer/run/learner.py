"""One set of vectors in training: its solver, and the priors that its features give."""

import math
import pkgutil
from dataclasses import replace

import numpy as np

from grabi.base.errors import GrabiError
from grabi.config.algorithms import Algorithm
from grabi.kernels.api import Cost
from grabi.models.embedding import Embedding
from grabi.models.families import family_of
from grabi.models.families.base import Factorization
from grabi.models.seen import Seen
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid import Grid
from grabi.trainer.grid.tables import from_owners, to_owners
from grabi.trainer.run.priors import Encoded, Prior

Columns = dict[str, np.ndarray]


class Learner:
    """All ranks must call each method."""

    def __init__(
        self, algo: Algorithm, grid: Grid, seed: int, seen: Seen, features: dict[str, Encoded]
    ) -> None:
        self.algo, self.grid, self.seen = algo, grid.with_dim(algo.dim), seen
        self.solver: Solver = pkgutil.resolve_name(algo.solver)(algo, self.grid, seed)
        self.priors = {side: Prior(one, self.solver, side) for side, one in features.items()}
        self.epochs_done, self._loss = 0, math.nan

    def update(self) -> Cost:
        """Run the next epoch, and return this rank's share of its loss."""
        self.epochs_done += 1
        return self.solver.epoch(self.epochs_done)

    def conclude_epoch(self, loss: float) -> None:
        """Stop a run that has diverged, and let the priors follow the vectors."""
        self._loss = loss
        if not (math.isfinite(loss) and loss < self.solver.ceiling):
            raise self._diverged()
        for prior in self.priors.values():
            prior.refit()

    def snapshot(self, last: bool = False) -> Factorization:
        """The vectors as they stand, by id. The `last` snapshot may share the solver's memory."""
        solver, sides = self.solver, []
        for side in self.grid.sides:
            columns = {name: to_owners(side, t, last) for name, t in solver.tables(side).items()}
            ends = [end for t in columns.values() for end in (t.min(initial=0), t.max(initial=0))]
            if side.on_any_rank(not np.isfinite(ends).all()):
                raise self._diverged()
            sides.append(Embedding(side.directory, self.seen.tallies[side.name] | columns))
        scale = replace(solver.scale, dislike_below=self.grid.dislike_below)
        return family_of(self.algo)(self.algo, scale, sides[0], sides[1])

    def completed(self, vectors: Factorization) -> Factorization:
        """A snapshot, with its priors, and the maps that give vectors to ids without edges."""
        for side, prior in self.priors.items():
            vectors.side(side).columns |= prior.columns(vectors.side(side))
        maps = {side: prior.final_map(vectors.side(side)) for side, prior in self.priors.items()}
        return replace(vectors, feature_maps=maps)

    def state(self) -> dict[str, Columns]:
        """A copy of each side's tables that decide the further epochs, with the model's own."""
        model, state = self.snapshot(), {}
        for side in self.grid.sides:
            state[side.name] = columns = model.side(side.name).columns
            for name, table in self.solver.state(side).items():
                if name not in columns:
                    columns[name] = to_owners(side, table)
            if side.name in self.priors:
                columns["dual"] = self.priors[side.name].dual
        return state

    def restore(self, state: dict[str, Columns], scalars: dict, epochs_done: int) -> None:
        self.solver.scalars, self.epochs_done = scalars, epochs_done
        for side in self.grid.sides:
            for name, table in self.solver.state(side).items():
                from_owners(side, state[side.name][name], table)
        for name, prior in self.priors.items():
            prior.adopt(state[name]["dual"])

    def _diverged(self) -> GrabiError:
        return GrabiError(
            f"Training diverged in epoch {self.epochs_done}, at a loss of {self._loss:.3g}. "
            f"{self.solver.advice}"
        )
