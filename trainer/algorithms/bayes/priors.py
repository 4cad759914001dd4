"""The prior of one side's rows. Its tables have this layer's columns, and then one of biases."""

import numpy as np
import torch
from torch import Tensor

from grabi.data.hashing import salt
from grabi.trainer.algorithms.base import constant
from grabi.trainer.grid import Side

_SETTLING = 5  # sweeps, before the effects are large enough to tell their own precision


class RowPrior:
    """A row is normal around mean + Σ effect / √degree, over the vertices that it has met.

    So whom a user has rated says something of the user, whatever the ratings were. Each column has
    a precision of its own.
    """

    def __init__(self, side: Side, other: Side, steps: int, seed: int) -> None:
        self.side, self.other, self.steps, self.seed = side, other, steps, seed
        self._roots = side.owned(side.degrees).rsqrt()[:, None]
        #: The preconditioner of the regression on who met whom.
        self._diagonal = other.scalar_sum(side.degrees.reciprocal()[other.adjacency.neighbours])[
            :, None
        ]
        self.effects = side.zeros().new_zeros(len(other.keys), len(side.columns.mine) + 1)

    def draw(self, rows: Tensor, sweep: int) -> tuple[Tensor, Tensor]:
        """Draw the prior, given the owned `rows`.

        Return their centres, and each column's precision.
        """
        side, count = self.side, len(self.side.directory)
        random = np.random.default_rng(self._salt("prior", sweep))
        met = self._met(self.effects) if self.steps else torch.zeros_like(rows)
        mean = side.column_sums(rows) / count
        precisions = self._precisions(side, rows - met - mean, random)
        mean += (
            self._row(random.standard_normal(side.columns.dim + 1)) / (precisions * count).sqrt()
        )
        if self.steps and sweep % 2 == (side.name == "users"):  # the sides take turns
            own = self._precisions(self.other, self.effects, random)
            ratios = own / precisions if sweep > _SETTLING else torch.ones_like(own)
            noisy = rows - mean + side.normal_rows(self._salt("rows", sweep)) / precisions.sqrt()
            pulls = (
                self.other.normal_rows(self._salt("effects", sweep)) * (ratios / precisions).sqrt()
            )
            noisy -= side.column_sums(noisy) / count
            met = self._improved(met, noisy, pulls, ratios)
        return met + mean, precisions

    def _improved(self, met: Tensor, targets: Tensor, pulls: Tensor, ratios: Tensor) -> Tensor:
        """Take CG steps on each column's ridge regression of `targets` on who met whom."""
        effects, sums = self.other.owned(self.effects), self.other.column_sums
        residual = self._met_by(targets - met) + pulls - ratios * effects
        diagonal = self._diagonal + ratios
        direction = residual / diagonal
        norms = sums(residual * direction)
        for step in range(1, self.steps + 1):
            change = self._met(direction)
            curvatures = self.side.column_sums(change**2) + ratios * sums(direction**2)
            lengths = norms / curvatures.clamp(min=1e-30)
            effects += lengths * direction
            met = met + lengths * change
            if step < self.steps:
                residual -= lengths * (self._met_by(change) + ratios * direction)
                before, norms = norms, sums(residual**2 / diagonal)
                direction = residual / diagonal + norms / before.clamp(min=1e-30) * direction
        return met

    def _met(self, effects: Tensor) -> Tensor:
        """It is centred, since the mean holds what all rows share. That also speeds up CG."""
        met = self._roots * _neighbour_sum(self.side, self.other, effects)
        return met.sub_(self.side.column_sums(met) / len(self.side.directory))

    def _met_by(self, rows: Tensor) -> Tensor:
        return _neighbour_sum(self.other, self.side, self._roots * rows)

    def _precisions(self, side: Side, deviations: Tensor, random: np.random.Generator) -> Tensor:
        gammas = random.standard_gamma(1 + len(side.directory) / 2, side.columns.dim + 1)
        return self._row(gammas) / (1 + side.column_sums(deviations**2) / 2)

    def _row(self, numbers: np.ndarray) -> Tensor:
        return self.side.own_columns(self.effects.new_tensor(numbers))

    def _salt(self, purpose: str, sweep: int) -> np.uint64:
        return salt(self.seed, f"{purpose} of {self.side.name} {sweep}")


def _neighbour_sum(side: Side, other: Side, owned: Tensor) -> Tensor:
    table = other.kernels.empty(len(other.keys), owned.shape[1])
    other.owned(table).copy_(other.owned(owned))
    other.sync(table)
    return side.neighbour_sum(constant(1, table), table)
