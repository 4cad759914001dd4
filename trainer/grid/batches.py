"""The grid's operations, limited to the rows that a batch of edges touches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from grabi.partition import arrays
from grabi.partition.hashing import uniform_pairs
from grabi.trainer.grid.build import Grid
from grabi.trainer.grid.link import Link
from grabi.trainer.grid.side import Rows, Side
from grabi.trainer.kernels.types import Adjacency, Descending, Descent, Factors, Terms


@dataclass
class BatchSide(Rows):
    """Only masters are updated. A mirror fetches its row when a batch next touches it."""

    side: Side
    readers: Link
    terms: Terms
    whole: int
    vertices: Tensor  # the masters' rows in the side's tables
    counts: Tensor  # each master's edges in this batch, on all shards

    @cached_property
    def shares(self) -> Tensor:
        """`counts` as a share of each master's degree."""
        return self.counts / self.side.degrees[self.vertices]

    @cached_property
    def unfused(self) -> "BatchSide":
        """The masters that the fused solver leaves to the general path."""
        first = self.whole
        return replace(
            self,
            mirrors=self.mirrors.shifted(first),
            masters=self.masters - first,
            vertices=self.vertices[first:],
            counts=self.counts[first:],
        )

    def descending(self, rows: Factors, squares: dict[str, Tensor]) -> Descending:
        state = rows, squares[self.side.name], self.side.degrees
        return Descending(self.adjacency, self.terms, self.whole, *state)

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
    ) -> tuple[list[tuple[BatchSide, Factors]], float]:
        """The masters that are yet to step, with their Σ error·neighbour; and a share of the cost.

        Fused kernels step whole rows themselves, by `rule`.
        """
        larger, smaller = self.larger, self.smaller
        x, y = factors[larger.side.name], factors[smaller.side.name]
        larger.readers.publish(*x.tensors)
        smaller.readers.publish(*y.tensors)
        if kernels := larger.fused:
            *sums, cost = kernels.descend(
                larger.descending(x, squares), smaller.descending(y, squares), rule
            )
            larger, smaller = larger.unfused, smaller.unfused
        else:
            assert self.order is not None
            scores = larger.scores(x, y)
            errors = larger.terms.targets - scores
            sums = [
                larger.local_sums(errors, y.vectors, biased=True),
                smaller.local_sums(errors.index_select(0, self.order), x.vectors, biased=True),
            ]
            cost = -larger.edge_share((errors + larger.terms.targets) * scores)

        pending = list(zip((larger, smaller), sums, strict=True))
        for side, partial in pending:
            side.mirrors.collect(*partial.tensors)
        return [(side, total.part(slice(side.masters))) for side, total in pending], cost


def split_into_batches(
    grid: Grid, standardized: Callable[[Tensor], Tensor], count: int, salt: np.uint64
) -> list[Batch]:
    """An edge's batch is a hash of its two ids, and its target is its `standardized` value."""
    larger, smaller = sorted(grid.sides, key=lambda side: -len(side.directory))
    adjacency, device = larger.adjacency, larger.values.device
    ends = np.repeat(np.arange(len(adjacency), dtype=np.int32), np.diff(adjacency.host_starts))
    neighbours = adjacency.neighbours.cpu().numpy()
    users, items = (ends, neighbours) if larger is grid.users else (neighbours, ends)
    drawn = uniform_pairs(grid.users.keys, grid.items.keys, users, items, salt)
    order, starts = arrays.order_by((drawn * np.float64(count)).astype(np.int16), count)

    batches = []
    for edges in np.split(order, starts[1:-1]):
        u, v = arrays.take(ends, edges), arrays.take(neighbours, edges)
        by_v = arrays.order_by(v, len(smaller))[0]
        picks = [torch.from_numpy(rows).to(device) for rows in (edges, by_v)]
        targets = standardized(larger.values.expand(len(ends)).index_select(0, picks[0]))
        sides = (
            _side(larger, u, v, targets),
            _side(smaller, v, arrays.take(u, by_v), targets.index_select(0, picks[1])),
        )
        batches.append(Batch(*sides, None if larger.fused else picks[1]))
    return batches


def _side(side: Side, ends: np.ndarray, neighbours: np.ndarray, targets: Tensor) -> BatchSide:
    starts = torch.from_numpy(arrays.offsets(ends, len(side))).to(targets.device)
    counts = starts.diff().to(targets.dtype)
    side.mirrors.collect(counts)
    touched = counts > 0
    vertices = touched.nonzero()[:, 0]
    whole, masters = (int(touched[:stop].sum()) for stop in (side.whole, side.masters))
    link = side.mirrors.restricted(touched)
    starts = torch.cat([starts[vertices], starts[-1:]])
    return BatchSide(
        side.world,
        side.columns,
        side.kernels,
        Adjacency(starts, torch.from_numpy(neighbours).to(targets.device), vertices),
        mirrors=link.renumbered(touched.cumsum(0) - 1),
        masters=masters,
        side=side,
        readers=link,
        terms=Terms(targets, targets.new_ones(1)),
        whole=whole,
        vertices=vertices[:masters],
        counts=counts[vertices[:masters]],
    )
