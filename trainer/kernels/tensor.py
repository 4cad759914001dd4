"""Kernels in plain tensor operations, for any device and precision."""

from collections.abc import Iterator

import torch
from torch import Tensor

from grabi.trainer.kernels.types import Adjacency

BLOCK_NUMBERS = 1 << 22  # edges go in blocks, so that memory never holds E × D


class TensorKernels:
    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype

    def edge_dots(self, adjacency: Adjacency, rows: Tensor, others: Tensor) -> Tensor:
        """x·y for each edge."""
        dots = rows.new_empty(len(adjacency.neighbours))
        for block in _blocks(adjacency, others):
            x = rows.index_select(0, adjacency.rows[block])
            dots[block] = (x * others.index_select(0, adjacency.neighbours[block])).sum(1)
        return dots

    def neighbour_sum(self, adjacency: Adjacency, weights: Tensor, others: Tensor) -> Tensor:
        """Σ weight·y over each row's edges."""
        sums = others.new_zeros(len(adjacency), others.shape[1])
        weights = weights.expand(len(adjacency.neighbours))
        for block in _blocks(adjacency, others):
            y = others.index_select(0, adjacency.neighbours[block])
            sums.index_add_(0, adjacency.rows[block], y.mul_(weights[block, None]))
        return sums

    def scalar_sum(self, adjacency: Adjacency, numbers: Tensor) -> Tensor:
        """Σ number over each row's edges."""
        return numbers.new_zeros(len(adjacency)).index_add_(0, adjacency.rows, numbers)

    def row_dots(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(1)

    def add_rows(self, rows: Tensor, indices: Tensor, more: Tensor) -> None:
        """rows[indices] += more, for distinct indices."""
        rows.index_add_(0, indices, more)

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        return left.T @ right

    def times(self, rows: Tensor, matrix: Tensor) -> Tensor:
        return rows @ matrix


def _blocks(adjacency: Adjacency, others: Tensor) -> Iterator[slice]:
    size = max(1, BLOCK_NUMBERS // others.shape[1])
    return (slice(start, start + size) for start in range(0, len(adjacency.neighbours), size))
