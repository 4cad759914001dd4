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
    """The edges of row r are `starts[r]:starts[r + 1]`, and lead to rows of the other side."""

    starts: Tensor  # int64
    neighbours: Tensor  # int32
    #: Each row's place in its side's tables, if the adjacency covers only some of them.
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
        """Each edge's place in its own side's tables."""
        return self.rows if self.vertices is None else self.vertices[self.rows].int()

    @cached_property
    def host_starts(self) -> np.ndarray:
        return self.starts.cpu().numpy()

    def schedule(self, make: Callable[..., Schedule], *settings: Hashable) -> Schedule:
        """`make(self, *settings)`, computed once: how a back end divides the rows' work."""
        key = make, settings
        if key not in self._schedules:
            self._schedules[key] = make(self, *settings)
        return self._schedules[key]

    def part(self, rows: slice) -> tuple["Adjacency", slice]:
        """The adjacency of a run of rows, and the run of edges that it covers."""
        starts = self.starts[rows.start : rows.stop + 1]
        edges = slice(int(starts[0]), int(starts[-1]))
        return Adjacency(starts - edges.start, self.neighbours[edges]), edges


class Factors(NamedTuple):
    """A row per vertex: this layer's columns, and a bias that is the same in every layer."""

    vectors: Tensor
    biases: Tensor | None = None

    def part(self, rows: slice) -> "Factors":
        return Factors(self.vectors[rows], None if self.biases is None else self.biases[rows])

    @property
    def tensors(self) -> list[Tensor]:
        return [tensor for tensor in self if tensor is not None]


class Terms(NamedTuple):
    """An edge that scores s costs weight·s² − 2·target·s. One entry stands for all edges."""

    targets: Tensor
    weights: Tensor

    def part(self, edges: slice) -> "Terms":
        return Terms(*(term if len(term) == 1 else term[edges] for term in self))


class LazyTerms(NamedTuple):
    """Terms that are made from a run of edges' values when it is solved, to spare memory."""

    values: Tensor
    weights: Tensor | None
    make: Callable[[Tensor, Tensor | None], Terms]

    def part(self, edges: slice) -> Terms:
        return self.make(self.values[edges], None if self.weights is None else self.weights[edges])


class Residuals(NamedTuple):
    """Per row, with e = target − weight·s on each edge."""

    sums: Factors  # Σ e·y, and Σ e for the bias
    costs: Tensor  # Σ weight·s² − 2·target·s


@dataclass
class LeastSquares:
    """For each row x with bias b, the other side being fixed, minimize

    the edges' `terms` + penalty·|x|² + bias_penalty·b² + x·gram·x − 2·(x, b)·right_side.
    """

    source: Terms | LazyTerms
    penalties: Tensor  # per row
    bias_penalty: float = 0.0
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
    """For a sampled softmax: the rows `starts[g]:starts[g + 1]` meet the table `others[g]`."""

    starts: Tensor
    others: Tensor
    #: No group has more rows. It sizes a GPU's launch, which thus need not wait for `starts`.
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
    """One side of a batch. The adjacency's first `n_whole` rows have all their edges here."""

    adjacency: Adjacency
    terms: Terms
    n_whole: int
    rows: Factors
    squares: Tensor  # AdaGrad's sums
    degrees: Tensor
    masses: Tensor  # for each of the adjacency's whole rows, the sum of its edges' weights
