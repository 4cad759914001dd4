"""What the training loop needs from an algorithm."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from grabi.partition.hashing import salt
from grabi.trainer.grid import Grid, Side
from grabi.trainer.kernels.types import Factors
from grabi.trainer.model.scale import Scale


@dataclass
class Traffic:
    """The numbers that an epoch sends, in units of the layout. See docs/partitioning.md."""

    per_mirror: float  # summed over the layers
    per_edge: float = 0  # in all-reduces across layers
    per_replica: float = 0


class Solver(ABC):
    """The state of one training run on one rank. The tables follow the rows of the grid's sides."""

    scale = Scale()
    factors: dict[str, Factors]

    def __init__(self, options: Any, grid: Grid, seed: int) -> None:
        self.options, self.grid, self.seed = options, grid, seed

    @abstractmethod
    def epoch(self, number: int) -> float:
        """Update both sides, and return this rank's share of the loss per edge."""

    def tables(self, side: Side) -> dict[str, Tensor]:
        """The columns of the model's table for a side."""
        vectors, biases = self.factors[side.name]
        return {"vector": vectors, "bias": side.zeros() if biases is None else biases}

    def random_vectors(self, side: Side, low: float, high: float) -> Tensor:
        return side.random_rows(salt(self.seed, f"initial {side.name}"), low, high)

    def pairs(self) -> list[tuple[Side, Side]]:
        """Each side with the other, in the order in which they take turns."""
        return [(self.grid.users, self.grid.items), (self.grid.items, self.grid.users)]


def edge_values(side: Side) -> Tensor:
    return side.values.expand(len(side.adjacency.neighbours))


def ratings_scale(grid: Grid, centred: bool = True) -> Scale:
    """The mean and spread of the values. Dividing them out lets one default fit any scale."""
    side, values = grid.users, edge_values(grid.users)
    blocks = values.split(1 << 18)
    (total,) = grid.total(sum(side.edge_share(block) for block in blocks))
    mean = total / grid.edges if centred else 0.0
    (squares,) = grid.total(
        sum(side.edge_share((block.double() - mean).square_()) for block in blocks)
    )
    low, high = grid.extremes(values)
    spread = math.sqrt(squares / grid.edges)
    return Scale(mean, spread if (low != high or not centred) and spread > 0 else 1.0, low, high)


def constant(value: float, like: Tensor) -> Tensor:
    """One entry that stands for all edges."""
    return torch.full((1,), value, dtype=like.dtype, device=like.device)


def squared_sum(side: Side, numbers: Tensor) -> float:
    """This rank's share of Σ number² over the edges."""
    blocks = numbers.expand(len(side.adjacency.neighbours)).split(1 << 18)
    return sum(side.edge_share(block.double().square()) for block in blocks)
