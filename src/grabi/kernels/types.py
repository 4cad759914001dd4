"""The values that kernels work on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Schedule = TypeVar("Schedule")


@dataclass(eq=False)
class Adjacency:
    """One side's edges in CSR form: row r has the neighbours at `starts[r]:starts[r + 1]`."""

    starts: Tensor  # int64
    neighbours: Tensor  # int32
    #: Each row's index in its side's tables, if the adjacency covers only some vertices.
    vertices: Tensor | None = None
    _schedules: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def rows(self) -> Tensor:
        """The row of each edge."""
        rows = torch.arange(len(self), dtype=torch.int32, device=self.starts.device)
        return rows.repeat_interleave(self.starts.diff(), output_size=len(self.neighbours))

    @cached_property
    def ends(self) -> Tensor:
        """The index of each edge's vertex in its own side's tables."""
        return self.rows if self.vertices is None else self.vertices[self.rows].int()

    @cached_property
    def host_starts(self) -> np.ndarray:
        return self.starts.cpu().numpy()

    def schedule(self, make: Callable[..., Schedule], *settings: Hashable) -> Schedule:
        """Return `make(self, *settings)`, cached. Back ends keep their division of work here."""
        key = make, settings
        if key not in self._schedules:
            self._schedules[key] = make(self, *settings)
        return self._schedules[key]

    def part(self, rows: slice) -> tuple["Adjacency", slice]:
        """Return the adjacency of a slice of rows, and the slice of edges that it covers."""
        starts = self.starts[rows.start : rows.stop + 1]
        edges = slice(int(starts[0]), int(starts[-1]))
        return Adjacency(starts - edges.start, self.neighbours[edges]), edges


class Factors(NamedTuple):
    """One side's parameters: this layer's columns of each vector, and biases that layers share."""

    vectors: Tensor
    biases: Tensor | None = None

    def part(self, rows: slice) -> "Factors":
        return Factors(self.vectors[rows], None if self.biases is None else self.biases[rows])

    @property
    def tensors(self) -> list[Tensor]:
        return [tensor for tensor in self if tensor is not None]


class Terms(NamedTuple):
    """The edges' coefficients in the loss: an edge that scores s costs weight·s² − 2·target·s.

    A tensor with a single entry applies to all edges.
    """

    targets: Tensor
    weights: Tensor

    def part(self, edges: slice) -> "Terms":
        return Terms(*(term if len(term) == 1 else term[edges] for term in self))


class LazyTerms(NamedTuple):
    """`Terms` that are computed for one slice of edges at a time, to save memory."""

    values: Tensor
    weights: Tensor | None
    make: Callable[[Tensor, Tensor | None], Terms]

    def part(self, edges: slice) -> Terms:
        return self.make(self.values[edges], None if self.weights is None else self.weights[edges])


class Residuals(NamedTuple):
    """Sums over each row's edges. An edge that scores s has the error e = target − weight·s."""

    sums: Factors  # Σ e·y, and Σ e for the bias
    costs: Tensor  # Σ weight·s² − 2·target·s


@dataclass
class LeastSquares:
    """A least-squares problem for each row x with bias b, while the other side is fixed.

    The objective is the edges' `terms` + penalty·|x|² + bias_penalty·b² + x·gram·x − 2·(x,
    b)·right_side.
    """

    source: Terms | LazyTerms
    penalties: Tensor  # per row
    bias_penalty: float = 0.0
    #: A single row stands for a diagonal, and has only this layer's columns.
    gram: Tensor | None = None
    #: What a prior that is not centred on 0 adds to the right-hand side of the normal equations.
    right_side: Factors | None = None

    @property
    def terms(self) -> Terms:
        return self.source if isinstance(self.source, Terms) else self.source.part(slice(None))

    def part(self, rows: slice, edges: slice) -> "LeastSquares":
        return replace(
            self,
            source=self.source.part(edges),
            penalties=self.penalties[rows],
            right_side=self.right_side.part(rows) if self.right_side else None,
        )


class Groups(NamedTuple):
    """A sampled softmax's groups: rows `starts[g]:starts[g + 1]` are scored against `others[g]`."""

    starts: Tensor
    others: Tensor
    #: An upper bound on a group's rows, so that a GPU launch is sized without reading `starts`.
    most_rows: int


class Descent(NamedTuple):
    """The constants of an AdaGrad step. `algorithms.sgd` shows what they mean."""

    rate: float
    reg: float
    reg_per_edge: float
    floor: float
    bias_rate: float
    bias_step: float
    bias_reg: float


class Descending(NamedTuple):
    """One side's input to a fused descent step. The first `n_whole` rows have all edges here."""

    adjacency: Adjacency
    terms: Terms
    n_whole: int
    rows: Factors
    squares: Tensor  # AdaGrad's sums of squared gradients
    degrees: Tensor
    masses: Tensor  # for each of the adjacency's whole rows, the sum of its edges' weights
