"""Kernels in plain tensor operations, for any device and precision."""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from grabi.base.notices import logger
from grabi.kernels import rates
from grabi.kernels.api import Cost, FusedDescent, FusedRMSprop, FusedSolver, Scorer
from grabi.kernels.composed import residuals_of_dots
from grabi.kernels.reference.scorer import ReferenceScorer
from grabi.kernels.types import Adjacency, Factors, Groups, Residuals, Terms

BLOCK_NUMBERS = 1 << 22  # edges go in blocks, so that memory never holds E × D


class ReferenceBackend:
    """An `api.Backend` in plain torch. The fast back ends inherit what they do not speed up."""

    name = "torch"

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.rates = rates.CPU if device.type == "cpu" else rates.GPU
        self.scorer: Scorer = ReferenceScorer(device)
        self.solver: FusedSolver | None = None
        self.descent: FusedDescent | None = None
        self.rmsprop: FusedRMSprop | None = None

    def empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.dtype, device=self.device)

    def grouped(self, columns: Sequence[Tensor], labels: Tensor, starts: Tensor) -> list[Tensor]:
        """Group in blocks, because sorting all edges at once needs several times their memory."""
        cursors = starts.to(self.device, copy=True)
        outs = [torch.empty_like(column, device=self.device) for column in columns]
        for first in range(0, len(labels), BLOCK_NUMBERS):
            block = slice(first, first + BLOCK_NUMBERS)
            ordered, order = labels[block].to(self.device).long().sort(stable=True)
            earlier = torch.arange(len(order), device=self.device)
            earlier -= torch.searchsorted(ordered, ordered)  # earlier edges with the same label
            positions = cursors[ordered] + earlier
            for out, column in zip(outs, columns, strict=True):
                out[positions] = column[block].to(self.device)[order]
            cursors += torch.bincount(ordered, minlength=len(cursors))
        return outs

    def order_by(self, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
        ordered, order = labels.sort(stable=True)
        return order, torch.searchsorted(ordered, torch.arange(count + 1, device=self.device))

    def take(self, table: Tensor, indices: Tensor, out: Tensor | None = None) -> Tensor:
        table = table.to(self.device)
        out = table.new_empty(len(indices)) if out is None else out
        for some, taken in zip(indices.split(BLOCK_NUMBERS), out.split(BLOCK_NUMBERS), strict=True):
            taken.copy_(table.index_select(0, some.to(self.device)))
        return out

    def take_rows(self, rows: Tensor, indices: Tensor) -> Tensor:
        return torch.nn.functional.pad(rows, (0, 0, 0, 1))[indices]

    def edge_dots(self, adjacency: Adjacency, rows: Tensor, others: Tensor) -> Tensor:
        dots = rows.new_empty(len(adjacency.neighbours))
        for block in _blocks(adjacency, others):
            x = rows.index_select(0, adjacency.ends[block])
            dots[block] = (x * others.index_select(0, adjacency.neighbours[block])).sum(1)
        return dots

    def neighbour_sum(self, adjacency: Adjacency, weights: Tensor, others: Tensor) -> Tensor:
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
        if not len(numbers):
            return numbers.new_zeros(len(adjacency))
        return segment_sum(numbers, adjacency.starts)

    def residuals(
        self,
        adjacency: Adjacency,
        terms: Terms,
        rows: Factors,
        others: Factors,
        summed: bool = True,
    ) -> Residuals:
        dots = self.edge_dots(adjacency, rows.vectors, others.vectors)
        return residuals_of_dots(self, adjacency, dots, terms, rows, others, summed)

    def row_dots(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(1)

    def add_rows(self, rows: Tensor, indices: Tensor, more: Tensor) -> None:
        rows.index_add_(0, indices, more)

    def blend_rows(
        self, rows: Tensor, indices: Tensor, kept: Tensor, more: Tensor, added: Tensor, floor: float
    ) -> None:
        blended = rows.index_select(0, indices).mul_(kept[:, None]).addcmul_(more, added[:, None])
        rows.index_copy_(0, indices, blended.clamp_(min=floor))

    def rowwise(self, update: Callable[..., Cost], *tables: Tensor) -> Cost:
        return update(*tables)

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        return left.T @ right

    def times(self, rows: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.mm(rows, matrix, out=out)

    def softmax_sums(
        self,
        rows: Tensor,
        weights: Tensor,
        groups: Groups,
        sharpness: float,
        products: str = "float32",
    ) -> tuple[Tensor, Tensor, Tensor]:
        starts, others = groups.starts.cpu().tolist(), groups.others
        row_sums, other_sums = torch.empty_like(rows), torch.zeros_like(others)
        logs, size = torch.empty_like(weights), max(1, BLOCK_NUMBERS // others.shape[1])
        for y, sums, (start, stop) in zip(others, other_sums, pairwise(starts), strict=True):
            for block in (slice(n, min(n + size, stop)) for n in range(start, stop, size)):
                scores = sharpness * rows[block] @ y.T
                logs[block] = scores.logsumexp(1)
                shares = (scores - logs[block, None]).exp_() * weights[block, None]
                row_sums[block] = shares @ y
                sums += shares.T @ rows[block]
        return row_sums, other_sums, logs


def segment_sum(numbers: Tensor, starts: Tensor) -> Tensor:
    """Sum each run of `numbers`. Unlike `index_add_`, this is deterministic on a GPU."""
    if scatter := _torch_scatter():
        return scatter.segment_csr(numbers, starts, reduce="sum")
    return torch.segment_reduce(numbers, "sum", offsets=starts, unsafe=True)


@functools.cache
def _torch_scatter() -> Any:
    try:
        import torch_scatter
    except ImportError:
        return None
    except OSError:  # its library cannot be linked
        logger.warning("torch-scatter was built for another torch, so torch does the sums itself.")
        return None
    return torch_scatter


def _blocks(adjacency: Adjacency, others: Tensor) -> Iterator[slice]:
    size, edges = max(1, BLOCK_NUMBERS // others.shape[1]), len(adjacency.neighbours)
    return (slice(start, min(start + size, edges)) for start in range(0, edges, size))
