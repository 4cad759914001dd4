"""Kernels in plain tensor operations, for any device and precision."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from grabi.trainer.kernels.types import Adjacency

BLOCK_NUMBERS = 1 << 22  # edges go in blocks, so that memory never holds E × D


class TensorKernels:
    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype

    def empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.dtype, device=self.device)

    def edge_dots(self, adjacency: Adjacency, rows: Tensor, others: Tensor) -> Tensor:
        """x·y for each edge."""
        dots = rows.new_empty(len(adjacency.neighbours))
        for block in _blocks(adjacency, others):
            x = rows.index_select(0, adjacency.ends[block])
            dots[block] = (x * others.index_select(0, adjacency.neighbours[block])).sum(1)
        return dots

    def neighbour_sum(self, adjacency: Adjacency, weights: Tensor, others: Tensor) -> Tensor:
        """Σ weight·y over each row's edges."""
        sums = others.new_zeros(len(adjacency), others.shape[1])
        weights = weights.expand(len(adjacency.neighbours))
        for block in _blocks(adjacency, others):
            y = others.index_select(0, adjacency.neighbours[block]).mul_(weights[block, None])
            first, last = (
                adjacency.host_starts.searchsorted([block.start, block.stop - 1], "right") - 1
            )
            starts = adjacency.starts[first : last + 2].clamp(block.start, block.stop) - block.start
            sums[first : last + 1] += segment_sum(y, starts)
        return sums

    def scalar_sum(self, adjacency: Adjacency, numbers: Tensor) -> Tensor:
        """Σ number over each row's edges."""
        if not len(numbers):
            return numbers.new_zeros(len(adjacency))
        return segment_sum(numbers, adjacency.starts)

    def row_dots(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(1)

    def add_rows(self, rows: Tensor, indices: Tensor, more: Tensor) -> None:
        """rows[indices] += more, for distinct indices."""
        rows.index_add_(0, indices, more)

    def blend_rows(
        self, rows: Tensor, indices: Tensor, kept: Tensor, more: Tensor, added: Tensor, floor: float
    ) -> None:
        """rows[indices] = max(kept·rows[indices] + added·more, floor), for distinct indices."""
        blended = rows.index_select(0, indices).mul_(kept[:, None]).addcmul_(more, added[:, None])
        rows.index_copy_(0, indices, blended.clamp_(min=floor))

    def rowwise(self, update: Callable[..., float], *tables: Tensor) -> float:
        """Run tensor code in which each row depends on the same rows of the other tables alone."""
        return update(*tables)

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        return left.T @ right

    def times(self, rows: Tensor, matrix: Tensor) -> Tensor:
        return rows @ matrix


def segment_sum(numbers: Tensor, starts: Tensor) -> Tensor:
    """Sums of consecutive runs. Unlike `index_add_`, both forms repeat their bits on a GPU."""
    if scatter := _torch_scatter():
        return scatter.segment_csr(numbers, starts, reduce="sum")
    return torch.segment_reduce(numbers, "sum", offsets=starts, unsafe=True)


@functools.cache
def _torch_scatter() -> Any:
    try:
        import torch_scatter
    except ImportError:
        return None
    return torch_scatter


def _blocks(adjacency: Adjacency, others: Tensor) -> Iterator[slice]:
    size, edges = max(1, BLOCK_NUMBERS // others.shape[1]), len(adjacency.neighbours)
    return (slice(start, min(start + size, edges)) for start in range(0, edges, size))
