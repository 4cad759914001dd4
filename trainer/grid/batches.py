"""The grid's operations, limited to the rows that a batch of edges touches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from grabi.data.hashing import uniform_pairs
from grabi.kernels.api import Cost, FusedDescent
from grabi.kernels.composed import error_sums, with_biases
from grabi.kernels.types import Adjacency, Descending, Descent, Factors, Terms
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
        )

    def descending(self, rows: Factors, squares: dict[str, Tensor]) -> Descending:
        state = rows, squares[self.side.name], self.side.degrees
        return Descending(self.adjacency, self.terms, self.n_whole, *state)

    def blend(self, table: Tensor, kept: Tensor, more: Tensor, added: Tensor, floor: float) -> None:
        """Set each master's row to kept·row + added·more, and no entry below `floor`."""
        self.kernels.blend_rows(table, self.vertices, kept, more, added, floor)


@dataclass
class Batch:
    larger: BatchSide
    smaller: BatchSide
    order: Tensor | None  # the larger side's edges in the smaller's order, for the general path

    def residual_sums(
        self, factors: dict[str, Factors], squares: dict[str, Tensor], rule: Descent
    ) -> tuple[list[tuple[BatchSide, Factors]], Cost]:
        """The masters that are yet to step, with their Σ error·neighbour; and a share of the cost.

        Fused kernels step whole rows themselves, by `rule`.
        """
        larger, smaller = self.larger, self.smaller
        x, y = factors[larger.side.name], factors[smaller.side.name]
        larger.readers.send_to_copies(*x.tensors)
        smaller.readers.send_to_copies(*y.tensors)
        if descent := _fused_descent(larger):
            *sums, cost = descent.descend(
                larger.descending(x, squares), smaller.descending(y, squares), rule
            )
            larger, smaller = larger.unfused, smaller.unfused
        else:
            assert self.order is not None
            scores = with_biases(larger.adjacency, larger.edge_dots(x.vectors, y.vectors), x, y)
            errors = larger.terms.targets - scores
            kernels, flipped = larger.kernels, errors.index_select(0, self.order)
            sums = [
                error_sums(kernels, larger.adjacency, errors, y.vectors, biased=True),
                error_sums(kernels, smaller.adjacency, flipped, x.vectors, biased=True),
            ]
            cost = -larger.edge_share((errors + larger.terms.targets) * scores)

        pending = list(zip((larger, smaller), sums, strict=True))
        for side, partial in pending:
            side.mirrors.add_to_masters(*partial.tensors)
        return [(side, total.part(slice(side.n_owned))) for side, total in pending], cost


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
    columns = kernels.grouped([ends, neighbours, larger.values.expand(len(ends))], labels, starts)

    batches, sizes = [], starts.diff().tolist()
    for u, v, values in zip(*(column.split(sizes) for column in columns), strict=True):
        targets, by_v = standardized(values), _offsets(v, len(smaller))
        places = [] if _fused_descent(larger) else [torch.arange(len(u), device=u.device)]
        flipped_u, flipped_targets, *order = kernels.grouped([u, targets, *places], v, by_v)
        sides = (
            _side(larger, _offsets(u, len(larger)), v.clone(), targets),
            _side(smaller, by_v, flipped_u, flipped_targets),
        )
        batches.append(Batch(*sides, order[0] if order else None))
    return batches


def _fused_descent(rows: Rows) -> FusedDescent | None:
    return rows.kernels.descent if rows.has_all_columns else None


def _offsets(labels: Tensor, count: int) -> Tensor:
    """Where each label's run would start if `labels` were sorted, and where the last would end."""
    return torch.nn.functional.pad(torch.bincount(labels, minlength=count).cumsum(0), (1, 0))


def _side(side: Side, starts: Tensor, neighbours: Tensor, targets: Tensor) -> BatchSide:
    counts = starts.diff().to(targets.dtype)
    side.mirrors.add_to_masters(counts)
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
        terms=Terms(targets, targets.new_ones(1)),
        n_whole=whole,
        vertices=vertices[:masters],
        counts=counts[vertices[:masters]],
    )
