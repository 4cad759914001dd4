"""The grid's operations, limited to the rows that a batch of edges touches."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from grabi.partition import arrays
from grabi.partition.hashing import uniform_pairs
from grabi.trainer.grid.build import Grid
from grabi.trainer.grid.link import Link
from grabi.trainer.grid.side import Rows, Side
from grabi.trainer.kernels.types import Adjacency, Factors, Terms


@dataclass
class BatchSide(Rows):
    """Only masters are updated. A mirror fetches its row when a batch next touches it."""

    readers: Link
    terms: Terms
    counts: Tensor  # each master's edges in this batch, on all shards
    shares: Tensor  # those as a share of its degree

    @property
    def masters_rows(self) -> Tensor:
        assert self.adjacency.vertices is not None
        return self.adjacency.vertices[: self.masters]

    def blend(self, table: Tensor, kept: Tensor, more: Tensor, added: Tensor, floor: float) -> None:
        """Set each master's row to kept·row + added·more, and no entry below `floor`."""
        self.kernels.blend_rows(table, self.masters_rows, kept, more, added, floor)


@dataclass
class Batch:
    users: BatchSide
    items: BatchSide
    order: Tensor | None  # the users' edges in the items' order, where dots are dear

    def residual_sums(self, x: Factors, y: Factors) -> tuple[Factors, Factors, float]:
        """For the masters of both sides, Σ error·neighbour; and a share of the edges' cost."""
        users, items = self.users, self.items
        users.readers.publish(*x.tensors)
        items.readers.publish(*y.tensors)
        if self.order is None:
            user_sums, costs = users.local_residuals(users.terms, x, y)
            item_sums, _ = items.local_residuals(items.terms, y, x)
        else:
            scores = users.scores(x, y)
            errors = users.terms.targets - scores
            user_sums = users.local_sums(errors, y.vectors, biased=True)
            item_sums = items.local_sums(errors.index_select(0, self.order), x.vectors, biased=True)
            costs = -(errors + users.terms.targets) * scores
        users.mirrors.collect(*user_sums.tensors)
        items.mirrors.collect(*item_sums.tensors)
        return (
            user_sums.part(slice(users.masters)),
            item_sums.part(slice(items.masters)),
            users.edge_share(costs),
        )


def split_into_batches(grid: Grid, targets: Tensor, count: int, salt: np.uint64) -> list[Batch]:
    """An edge's batch is a hash of its two ids. `targets` follows the users' edges."""
    adjacency, device = grid.users.adjacency, targets.device
    items = adjacency.neighbours.cpu().numpy()
    users = np.repeat(
        np.arange(len(adjacency), dtype=np.int32), adjacency.starts.diff().cpu().numpy()
    )
    labels = (
        uniform_pairs(grid.users.keys, grid.items.keys, users, items, salt) * np.float64(count)
    ).astype(np.int16)
    order, starts = arrays.order_by(labels, count)

    batches = []
    for edges in np.split(order, starts[1:-1]):
        u, v = arrays.take(users, edges), arrays.take(items, edges)
        by_item = arrays.order_by(v, len(grid.items))[0]
        picks = [torch.from_numpy(rows).to(device) for rows in (edges, by_item)]
        mine = targets.expand(len(users)).index_select(0, picks[0])
        user_side = _side(grid.users, u, v, mine)
        item_side = _side(grid.items, v, arrays.take(u, by_item), mine.index_select(0, picks[1]))
        batches.append(Batch(user_side, item_side, None if user_side.fused else picks[1]))
    return batches


def _side(side: Side, ends: np.ndarray, neighbours: np.ndarray, targets: Tensor) -> BatchSide:
    starts = torch.from_numpy(arrays.offsets(ends, len(side))).to(targets.device)
    counts = starts.diff().to(targets.dtype)
    side.mirrors.collect(counts)
    touched = counts > 0
    vertices = touched.nonzero()[:, 0]
    masters = int(touched[: side.masters].sum())
    link = side.mirrors.restricted(touched)
    return BatchSide(
        side.world,
        side.columns,
        side.kernels,
        Adjacency(
            torch.cat([starts[vertices], starts[-1:]]),
            torch.from_numpy(neighbours).to(targets.device),
            vertices,
        ),
        mirrors=link.renumbered(touched.cumsum(0) - 1),
        masters=masters,
        readers=link,
        terms=Terms(targets, targets.new_ones(1)),
        counts=counts[vertices[:masters]],
        shares=counts[vertices[:masters]] / side.degrees[vertices[:masters]],
    )
