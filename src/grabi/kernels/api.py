"""What a back end offers. Callers ask for a capability, and never for a class.

This module imports no torch, because serving needs `Scorer` and must start quickly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from grabi.kernels.types import (
        Adjacency,
        Descending,
        Descent,
        Factors,
        Groups,
        LeastSquares,
        Residuals,
        Terms,
    )

#: A part of the loss. As a tensor it stays on its device, and nothing waits for it.
Cost: TypeAlias = "Tensor | float"


@dataclass(frozen=True)
class Rates:
    """Rough seconds for each kind of work, on one core or one GPU. The planner adds them up."""

    edge: float  # one pass over one edge, whatever the width
    edge_column: float  # and for each of its columns
    unfused_edge: float  # an edge's dot product that leaves its kernel, to be summed across layers
    row_column: float  # one pass over one entry of a table
    multiply_add: float  # in a dense product
    launch: float = 0.0  # starting a pass, however small


class Backend(Protocol):
    """The general operations, which are enough for every algorithm on every layout."""

    name: str  # as in `kernels=`
    device: torch.device
    dtype: torch.dtype
    rates: Rates

    @property
    def scorer(self) -> Scorer: ...

    @property
    def solver(self) -> FusedSolver | None: ...

    @property
    def descent(self) -> FusedDescent | None: ...

    def empty(self, *shape: int) -> Tensor:
        """A table that is not yet filled."""

    def grouped(self, columns: Sequence[Tensor], labels: Tensor, starts: Tensor) -> list[Tensor]:
        """Each column on the device, stably grouped so that label l runs from `starts[l]` on."""

    def order_by(self, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """A stable argsort of labels below `count`, and where each label's run starts in it."""

    def take(self, table: Tensor, indices: Tensor, out: Tensor | None = None) -> Tensor:
        """`table[indices]` on the device, for a table of single numbers."""

    def take_rows(self, rows: Tensor, indices: Tensor) -> Tensor:
        """`rows[indices]`, where the index −1 gives zeros."""

    def edge_dots(self, adjacency: Adjacency, rows: Tensor, others: Tensor) -> Tensor:
        """x·y for each edge."""

    def neighbour_sum(self, adjacency: Adjacency, weights: Tensor, others: Tensor) -> Tensor:
        """Σ weight·y over each row's edges. A single weight stands for all."""

    def scalar_sum(self, adjacency: Adjacency, numbers: Tensor) -> Tensor:
        """Σ number over each row's edges."""

    def residuals(
        self,
        adjacency: Adjacency,
        terms: Terms,
        rows: Factors,
        others: Factors,
        summed: bool = True,
    ) -> Residuals:
        """Edge dots, neighbour sum and scalar sum at once, for rows that have all their columns.

        Unless `summed`, only the costs are filled in.
        """

    def row_dots(self, left: Tensor, right: Tensor) -> Tensor:
        """a·b for each pair of rows."""

    def add_rows(self, rows: Tensor, indices: Tensor, more: Tensor) -> None:
        """rows[indices] += more, for distinct indices."""

    def blend_rows(
        self, rows: Tensor, indices: Tensor, kept: Tensor, more: Tensor, added: Tensor, floor: float
    ) -> None:
        """rows[indices] = max(kept·rows[indices] + added·more, floor), for distinct indices."""

    def rowwise(self, update: Callable[..., Cost], *tables: Tensor) -> Cost:
        """Run tensor code that treats each row on its own, and add up what it returns."""

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        """leftᵀ·right."""

    def times(self, rows: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
        """rows·matrix."""

    def softmax_sums(
        self, rows: Tensor, weights: Tensor, groups: Groups, sharpness: float, half: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The dense part of a sampled softmax. With `half`, products may be taken in bfloat16.

        With p the softmax of sharpness·x·y over a row's table, it returns weight·Σ p·y for each
        row, Σ weight·p·x for each of the others, and each row's log Σ exp(sharpness·x·y).
        No vector is longer than 1, so no exponent can overflow.
        """


class FusedSolver(Protocol):
    def least_squares(
        self,
        adjacency: Adjacency,
        problem: LeastSquares,
        rows: Factors,
        others: Factors,
        steps: int,
    ) -> Cost:
        """Take all conjugate-gradient steps of rows that have every edge and column here.

        Returns the cost that the rows reach.
        """


class FusedDescent(Protocol):
    def descend(
        self, mine: Descending, theirs: Descending, rule: Descent
    ) -> tuple[Factors, Factors, Cost]:
        """Step both sides' whole rows. Returns the sums of each side's other rows, and the cost."""


class Candidates(NamedTuple):
    """Vertices with ascending `numbers`, each of which scores query·vector + offset.

    Among equal scores, the lower entry in `ties` wins.
    """

    vectors: np.ndarray
    offsets: np.ndarray
    numbers: np.ndarray
    ties: np.ndarray


class Scorer(Protocol):
    """What a trained model asks of a device. NumPy arrays go in and come out."""

    def pair_dots(
        self, left: np.ndarray, left_rows: np.ndarray, right: np.ndarray, right_rows: np.ndarray
    ) -> np.ndarray:
        """left[i]·right[j], for each pair of rows i and j."""

    def tiles(self, candidates: Candidates) -> Any:
        """The candidates in the form that `top` reads fastest, which a caller may keep."""

    def top(
        self,
        queries: np.ndarray,
        tiles: Iterable[Any],
        starts: np.ndarray,
        excluded: np.ndarray,
        k: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each query's k best numbers and their scores, best first, and then −1 for none.

        Query q skips the numbers `excluded[starts[q]:starts[q + 1]]`.
        """


def settled(limits: np.finfo | torch.finfo) -> tuple[float, float]:
    """CG stops on a row whose |residual|² falls to (a share, a floor).

    The share is of its first value, and of the penalty's |pull|², which the residual is net of.
    Past that the residual is rounding noise, which a singular system would blow up.
    """
    eps, tiny = float(limits.eps), float(limits.tiny)
    return (64 * eps) ** 2, tiny / eps
