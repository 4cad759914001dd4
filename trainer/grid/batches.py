"""The grid's operations, limited to the rows that a batch of edges touches."""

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
    """Only masters are updated. A mirror fetches its row when a batch next touches it."""

    side: Side
    readers: Link
    terms: Terms
    n_whole: int
    vertices: Tensor  # the masters' rows in the side's tables
    counts: Tensor  # each master's edges in this batch, on all shards
    masses: Tensor  # and the sum of their weights

    @cached_property
    def shares(self) -> Tensor:
        """`counts` as a share of each master's degree."""
        return self.counts / self.side.degrees[self.vertices]

    @cached_property
    def unfused(self) -> "BatchSide":
        """The masters that the fused solver leaves to the general path."""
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
    larger: BatchSide
    smaller: BatchSide
    order: Tensor | None  # the larger side's edges in the smaller's order, for the general path

    @property
    def fused_descent(self) -> FusedDescent | None:
        return _fused_descent(self.larger.side)

    def fetch(self, factors: dict[str, Factors]) -> tuple[Factors, Factors]:
        """The larger and the smaller side's tables, with every row of this batch up to date."""
        x, y = factors[self.larger.side.name], factors[self.smaller.side.name]
        self.larger.readers.send_to_copies(*x.tensors)
        self.smaller.readers.send_to_copies(*y.tensors)
        return x, y

    def scores(self, x: Factors, y: Factors) -> Tensor:
        """x·y and both biases, for each edge in the larger side's order."""
        return with_biases(self.larger.adjacency, self.larger.edge_dots(x.vectors, y.vectors), x, y)

    def weighted_sums(self, weights: Tensor, x: Factors, y: Factors) -> list[Factors]:
        """Σ weight·neighbour and Σ weight for both sides' rows, over this shard's edges."""
        assert self.order is not None
        kernels, flipped = self.larger.kernels, weights.index_select(0, self.order)
        return [
            error_sums(kernels, self.larger.adjacency, weights, y.vectors, biased=True),
            error_sums(kernels, self.smaller.adjacency, flipped, x.vectors, biased=True),
        ]

    def reduce(
        self, sums: list[Factors], after_whole_rows: bool = False
    ) -> list[tuple[BatchSide, Factors]]:
        """Each side's owned rows, with their sums over all shards."""
        totals = []
        for rows, partial in zip((self.larger, self.smaller), sums, strict=True):
            rows = rows.unfused if after_whole_rows else rows
            rows.mirrors.add_to_masters(*partial.tensors)
            totals.append((rows, partial.part(slice(rows.n_owned))))
        return totals


def split_into_batches(
    grid: Grid, standardized: Callable[[Tensor], Tensor], count: int, salt: np.uint64
) -> list[Batch]:
    """An edge's batch is a hash of its two ids, and its target is its `standardized` value."""
    larger, smaller = sorted(grid.sides, key=lambda side: -len(side.directory))
    kernels, neighbours = larger.kernels, larger.adjacency.neighbours
    ends = replace(larger.adjacency).rows  # of a copy, which spares the adjacency from keeping them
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
        places = [] if _fused_descent(larger) else [torch.arange(len(u), device=u.device)]
        flipped_u, flipped_targets, *rest = kernels.grouped(
            [u, terms.targets, *weights, *places], v, by_v
        )
        flipped = Terms(flipped_targets, rest[0] if weights else terms.weights)
        sides = (
            _side(larger, _offsets(u, len(larger)), v.clone(), terms),
            _side(smaller, by_v, flipped_u, flipped),
        )
        batches.append(Batch(*sides, rest[-1] if places else None))
    return batches


def _fused_descent(side: Side) -> FusedDescent | None:
    return side.kernels.descent if side.has_all_columns else None


def _offsets(labels: Tensor, count: int) -> Tensor:
    """Where each label's run would start if `labels` were sorted, and where the last would end."""
    return torch.nn.functional.pad(torch.bincount(labels, minlength=count).cumsum(0), (1, 0))


def _side(side: Side, starts: Tensor, neighbours: Tensor, terms: Terms) -> BatchSide:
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
