"""What the training loop needs from an algorithm."""

import math
from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from grabi.data.hashing import salt
from grabi.kernels.api import Cost
from grabi.kernels.types import Factors
from grabi.models.scale import Scale
from grabi.native import threads
from grabi.trainer.grid import Grid, Rows, Side


class Solver(ABC):
    """The state of one training run on one rank. Its tables follow the rows of the grid's sides."""

    factors: dict[str, Factors]
    converged = False
    #: Whether `followed` is in the basis of `tables`.
    keeps_its_basis = True
    #: Further `tables` that start from those of an earlier model, with 0 for a new id.
    carried: tuple[str, ...] = ()
    #: A loss above this means that the run has diverged.
    ceiling = math.inf
    advice = "Scale the values or algo.alpha down, or raise algo.reg."

    def __init__(self, options: Any, grid: Grid, seed: int) -> None:
        self.options, self.grid, self.seed = options, grid, seed
        self.scale = Scale(dislike_below=grid.dislike_below)
        #: State that belongs to no vertex.
        self.scalars: dict[str, Any] = {}
        #: What features predict for a side's rows, once anything is known.
        self.centres: dict[str, Factors] = {}

    @abstractmethod
    def epoch(self, number: int) -> Cost:
        """Update both sides, and return this rank's share of the loss per edge."""

    def tables(self, side: Side) -> dict[str, Tensor]:
        """The model's columns for a side."""
        vectors, biases = self.factors[side.name]
        return {"vector": vectors, "bias": side.zeros() if biases is None else biases}

    def followed(self, side: Side) -> dict[str, Tensor]:
        """The vectors and biases that features are to predict during training."""
        return self.tables(side)

    def state(self, side: Side) -> dict[str, Tensor]:
        """The tables that, with `scalars`, decide all further epochs."""
        return dict(zip(("vector", "bias"), self.factors[side.name].tensors, strict=False))

    def adopt(self, side: Side, known: Tensor, vectors: Tensor, biases: Tensor) -> None:
        """Start the `known` vertices from an earlier model's rows."""
        for table, earlier in zip(self.factors[side.name].tensors, (vectors, biases), strict=False):
            table[known] = earlier[known]

    def report(self) -> dict[str, Any]:
        """More fields for summary.json, once training has ended."""
        return {}

    def random_vectors(self, side: Side, low: float, high: float) -> Tensor:
        return side.random_rows(salt(self.seed, f"initial {side.name}"), low, high)


def ratings_scale(grid: Grid, centred: bool = True) -> Scale:
    """The mean and spread of the values. Dividing them out lets one default fit any scale."""
    side = grid.users
    ends = grid.extremes(side.narrow_values[: len(side.adjacency.neighbours)])
    low, high = map(float, ends or (0, 0))
    mean = grid.sum_shares(edge_sum(side, side.narrow_values))[0] / grid.edges if centred else 0.0
    spread = math.sqrt(
        grid.sum_shares(edge_sum(side, side.narrow_values, power=2, origin=mean))[0] / grid.edges
    )
    flat = low == high and (centred or high == 0)
    return Scale(mean, 1.0 if flat else spread, low, high)


def edge_sum(side: Rows, numbers: Tensor, power: int = 1, origin: float = 0) -> float:
    """This rank's share of Σ (number − origin)^power over all edges, in float64."""
    size = 1 << (16 if numbers.is_cpu else 24)  # a CPU wants them in cache, a GPU few launches
    edges = len(side.adjacency.neighbours)
    blocks, times = ([numbers], edges) if len(numbers) == 1 else (numbers.split(size), 1)

    def share(block: Tensor) -> float:
        return float(side.edge_share((block.double() - origin).pow_(power)))

    return times * float(sum(threads.each(share, blocks) if numbers.is_cpu else map(share, blocks)))


def squares_sum(side: Side, scale: Scale) -> float:
    """This rank's share of Σ weight·value² over all edges, with the values standardized."""
    if side.weights is None:
        return edge_sum(side, side.narrow_values, power=2, origin=scale.mean) / scale.scale**2
    return edge_sum(side, scale.standardized(side.values) ** 2 * side.weights)


def constant(value: float, like: Tensor) -> Tensor:
    """One entry that stands for all edges."""
    return like.new_full((1,), value)
