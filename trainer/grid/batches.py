"""Mini-batches of edges, and the grid's operations on the rows that a batch touches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from grabi.data.hashing import uniform_pairs
from grabi.kernels.api import FusedDescent
from grabi.kernels.composed import error_sums, with_biases
from grabi.kernels.types import Adjacency, Factors, Terms
from grabi.trainer.grid.build import Grid
from grabi.trainer.grid.link import Link
from grabi.trainer.grid.side import Rows, Side


@dataclass
class BatchSide(Rows):
    """One side's rows in a batch.

    Only masters are updated. A mirror fetches its row when a batch next touches it.
    """

    side: Side
    readers: Link
    terms: Terms
    n_whole: int
    vertices: Tensor  # the masters' rows in the side's tables
    counts: Tensor  # each master's number of edges in this batch, over all shards
    masses: Tensor  # the sum of those edges' weights

    @cached_property
    def shares(self) -> Tensor:
        """The fraction of each master's edges that are in this batch."""
        return self.counts / self.side.degrees[self.vertices]

    @cached_property
    def unfused(self) -> "BatchSide":
        """The rows that are not whole, which the fused kernel leaves to the general path."""
        first = self.n_whole
        return replace(
            self,
            mirrors=self.mirrors.shifted(first),
            n_owned=self.n_owned - first,
            vertices=self.vertices[first:],
            counts=self.counts[first:],
            masses=self.masses[first:],
        )

    def blend(self, table: Tensor, kept: Tensor, more: Tensor, added: Tensor, floor: float) -> None:
        """Set each master's row to kept·row + added·more, and no entry below `floor`."""
        self.kernels.blend_rows(table, self.vertices, kept, more, added, floor)


@dataclass
class Batch:
    """A mini-batch of edges, grouped by each side. `larger` is the side with more vertices."""

    larger: BatchSide
    smaller: BatchSide
    order: Tensor | None  # permutes edges from `larger`'s order to `smaller`'s; None if fused

    @property
    def fused_descent(self) -> FusedDescent | None:
        return _fused_descent(self.larger.side)

    def fetch(self, factors: dict[str, Factors]) -> tuple[Factors, Factors]:
        """Update the mirrors in this batch. Return the larger and the smaller side's tables."""
        x, y = factors[self.larger.side.name], factors[self.smaller.side.name]
        self.larger.readers.send_to_copies(*x.tensors)
        self.smaller.readers.send_to_copies(*y.tensors)
        return x, y

    def scores(self, x: Factors, y: Factors) -> Tensor:
        """Return x·y plus both biases for each edge, in the larger side's order."""
        return with_biases(self.larger.adjacency, self.larger.edge_dots(x.vectors, y.vectors), x, y)

    def weighted_sums(self, weights: Tensor, x: Factors, y: Factors) -> list[Factors]:
        """Return Σ weight·neighbour and Σ weight for both sides' rows, over this shard's edges."""
        assert self.order is not None
        kernels, flipped = self.larger.kernels, weights.index_select(0, self.order)
        return [
            error_sums(kernels, self.larger.adjacency, weights, y.vectors, biased=True),
            error_sums(kernels, self.smaller.adjacency, flipped, x.vectors, biased=True),
        ]

    def reduce(
        self, sums: list[Factors], after_whole_rows: bool = False
    ) -> list[tuple[BatchSide, Factors]]:
        """Add the mirrors' sums to their masters'. Return each side's rows and its masters' sums.

        With `after_whole_rows`, `sums` omit the whole rows, which a fused kernel has updated.
        """
        totals = []
        for rows, partial in zip((self.larger, self.smaller), sums, strict=True):
            rows = rows.unfused if after_whole_rows else rows
            rows.mirrors.add_to_masters(*partial.tensors)
            totals.append((rows, partial.part(slice(rows.n_owned))))
        return totals


def split_into_batches(
    grid: Grid, standardized: Callable[[Tensor], Tensor], count: int, salt: np.uint64
) -> list[Batch]:
    """Split the edges into `count` batches, by a hash of their two ids.

    Each edge's target is `standardized(value)`.
    """
    larger, smaller = sorted(grid.sides, key=lambda side: -len(side.directory))
    kernels, neighbours = larger.kernels, larger.adjacency.neighbours
    ends = replace(larger.adjacency).rows  # on a copy, so that the adjacency does not cache it
    users, items = (ends, neighbours) if larger is grid.users else (neighbours, ends)
    drawn = uniform_pairs(
        grid.users.keys, grid.items.keys, users.cpu().numpy(), items.cpu().numpy(), salt
    )
    labels = torch.from_numpy((drawn * np.float64(count)).astype(np.int16))
    starts = _offsets(labels, count)
    numbers = [
        larger.values.expand(len(ends)),
        *([] if larger.weights is None else [larger.weights]),
    ]
    columns = kernels.grouped([ends, neighbours, *numbers], labels, starts)

    batches, sizes = [], starts.diff().tolist()
    for u, v, values, *weights in zip(*(column.split(sizes) for column in columns), strict=True):
        targets, by_v = standardized(values), _offsets(v, len(smaller))
        terms = (
            Terms(targets * weights[0], weights[0])
            if weights
            else Terms(targets, targets.new_ones(1))
        )
        positions = [] if _fused_descent(larger) else [torch.arange(len(u), device=u.device)]
        flipped_u, flipped_targets, *rest = kernels.grouped(
            [u, terms.targets, *weights, *positions], v, by_v
        )
        flipped = Terms(flipped_targets, rest[0] if weights else terms.weights)
        sides = (
            _batch_side(larger, _offsets(u, len(larger)), v.clone(), terms),
            _batch_side(smaller, by_v, flipped_u, flipped),
        )
        batches.append(Batch(*sides, rest[-1] if positions else None))
    return batches


def _fused_descent(side: Side) -> FusedDescent | None:
    return side.kernels.descent if side.has_all_columns else None


def _offsets(labels: Tensor, count: int) -> Tensor:
    """Return the offset of each label's run in the sorted `labels`, and then the total length."""
    return torch.nn.functional.pad(torch.bincount(labels, minlength=count).cumsum(0), (1, 0))


def _batch_side(side: Side, starts: Tensor, neighbours: Tensor, terms: Terms) -> BatchSide:
    masses = counts = starts.diff().to(terms.targets.dtype)
    side.mirrors.add_to_masters(counts)
    if side.weights is not None:
        masses = side.kernels.scalar_sum(Adjacency(starts, neighbours), terms.weights)
        side.mirrors.add_to_masters(masses)
    touched = counts > 0
    vertices = touched.nonzero()[:, 0]
    whole, masters = (int(touched[:stop].sum()) for stop in (side.n_whole, side.n_owned))
    link = side.mirrors.restricted(touched)
    starts = torch.cat([starts[vertices], starts[-1:]])
    return BatchSide(
        side.world,
        side.columns,
        side.kernels,
        Adjacency(starts, neighbours, vertices),
        mirrors=link.renumbered(touched.cumsum(0) - 1),
        n_owned=masters,
        side=side,
        readers=link,
        terms=terms,
        n_whole=whole,
        vertices=vertices[:masters],
        counts=counts[vertices[:masters]],
        masses=masses[vertices[:masters]],
    )
