"""The interface of a back end. Callers test for a capability, never for a back end's class.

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

#: A term of the loss. As a tensor it stays on its device, which avoids a synchronization.
Cost: TypeAlias = "Tensor | float"

RMSPROP_EPSILON = 1e-12  # added to a mean square, so that a zero gradient gives no step


@dataclass(frozen=True)
class Rates:
    """Rough seconds for each kind of work, on one core or one GPU. The planner adds them up."""

    edge: float  # one pass over one edge, whatever the width
    edge_column: float  # the same pass, for each column
    unfused_edge: float  # storing an edge's dot product, to be summed across layers
    row_column: float  # one pass over one entry of a table
    multiply_add: float  # in a dense product
    launch: float = 0.0  # starting a pass, however small


class Backend(Protocol):
    """The general operations, which are enough for every algorithm on every layout.

    In the formulas, x is a vector in `rows` and y is its neighbour's vector in `others`.
    """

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

    @property
    def rmsprop(self) -> FusedRMSprop | None: ...

    def empty(self, *shape: int) -> Tensor:
        """Allocate an uninitialized table."""

    def grouped(self, columns: Sequence[Tensor], labels: Tensor, starts: Tensor) -> list[Tensor]:
        """Stably group each column by label, on the device. Label l's run begins at `starts[l]`."""

    def order_by(self, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return a stable argsort of labels below `count`, and the offset of each label's run."""

    def take(self, table: Tensor, indices: Tensor, out: Tensor | None = None) -> Tensor:
        """Return `table[indices]` on the device, for a 1-D table."""

    def take_rows(self, rows: Tensor, indices: Tensor) -> Tensor:
        """Return `rows[indices]`, where the index −1 gives zeros."""

    def edge_dots(self, adjacency: Adjacency, rows: Tensor, others: Tensor) -> Tensor:
        """Return x·y for each edge."""

    def neighbour_sum(self, adjacency: Adjacency, weights: Tensor, others: Tensor) -> Tensor:
        """Return Σ weight·y over each row's edges. A single weight applies to all edges."""

    def scalar_sum(self, adjacency: Adjacency, numbers: Tensor) -> Tensor:
        """Return Σ number over each row's edges."""

    def residuals(
        self,
        adjacency: Adjacency,
        terms: Terms,
        rows: Factors,
        others: Factors,
        summed: bool = True,
    ) -> Residuals:
        """Compute each row's `Residuals`. The tables must have all columns.

        This combines `edge_dots`, `neighbour_sum` and `scalar_sum`. Unless `summed`, only the costs
        are computed.
        """

    def row_dots(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the dot product of each pair of rows."""

    def add_rows(self, rows: Tensor, indices: Tensor, more: Tensor) -> None:
        """Add `more` to `rows[indices]`. The indices must be distinct."""

    def blend_rows(
        self, rows: Tensor, indices: Tensor, kept: Tensor, more: Tensor, added: Tensor, floor: float
    ) -> None:
        """Set rows[indices] = max(kept·rows[indices] + added·more, floor). Indices are distinct."""

    def rowwise(self, update: Callable[..., Cost], *tables: Tensor) -> Cost:
        """Apply `update` to blocks of the tables' rows, and sum its results.

        `update` must treat each row independently.
        """

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        """Return leftᵀ·right."""

    def times(self, rows: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
        """Return rows·matrix."""

    def softmax_sums(
        self,
        rows: Tensor,
        weights: Tensor,
        groups: Groups,
        sharpness: float,
        products: str = "float32",
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Compute the dense part of a sampled softmax.

        Let p be the softmax of sharpness·x·y over the sampled vectors y of a row's group. Return
        weight·Σ p·y for each row, Σ weight·p·x for each sampled vector, and log Σ
        exp(sharpness·x·y) for each row. Vectors have norms of at most 1, so the exponentials cannot
        overflow. `products` is the option of `Softmax`, which a back end is free to ignore.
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
        """Run all conjugate-gradient steps on `rows` in place, and return the resulting cost.

        The rows must have all their edges and columns on this rank.
        """


class FusedDescent(Protocol):
    def descend(
        self, mine: Descending, theirs: Descending, rule: Descent
    ) -> tuple[Factors, Factors, Cost]:
        """Take one AdaGrad step on the whole rows of both sides of a batch.

        Return the gradient sums of each side's remaining rows, and the batch's cost.
        """


class FusedRMSprop(Protocol):
    def step_on_sphere(
        self, rows: Tensor, gradient: Tensor, squares: Tensor, memory: float, rate: float
    ) -> None:
        """Move unit `rows` along the tangent part of `gradient`, and scale them back to length 1.

        `squares` is each row's running mean of that part's squared length, of which a step keeps
        the share `memory`. The rows must have all their columns on this rank.
        """


class Candidates(NamedTuple):
    """The vertices to rank, in ascending order of `numbers`. Each scores query·vector + offset.

    Among equal scores, the lower entry in `ties` wins.
    """

    vectors: np.ndarray
    offsets: np.ndarray
    numbers: np.ndarray
    ties: np.ndarray


class Scorer(Protocol):
    """Scoring and top-k search for a trained model. It takes and returns NumPy arrays."""

    def pair_dots(
        self, left: np.ndarray, left_rows: np.ndarray, right: np.ndarray, right_rows: np.ndarray
    ) -> np.ndarray:
        """Return left[i]·right[j] for each pair of i in `left_rows` and j in `right_rows`."""

    def tiles(self, candidates: Candidates) -> Any:
        """Convert candidates to the form that `top` reads fastest. The caller may cache it."""

    def top(
        self,
        queries: np.ndarray,
        tiles: Iterable[Any],
        starts: np.ndarray,
        excluded: np.ndarray,
        k: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers and scores of each query's k best candidates, best first.

        Short lists are padded with the number −1. Query q skips the numbers
        `excluded[starts[q]:starts[q + 1]]`.
        """


def settled(limits: np.finfo | torch.finfo) -> tuple[float, float]:
    """Return the (relative, absolute) tolerances on |residual|² at which CG stops on a row.

    The relative one applies to the first |residual|² plus the squared gradient of the penalty,
    which was subtracted to form the residual. Below that, the residual is rounding noise, which a
    singular system would amplify.
    """
    eps, tiny = float(limits.eps), float(limits.tiny)
    return (64 * eps) ** 2, tiny / eps
