"""The grid's operations on one side's vertices. All ranks must call them, in the same order."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from grabi.comm import Group
from grabi.data.directory import Directory
from grabi.data.hashing import uniform_pairs, uniform_rows
from grabi.kernels.api import Backend, Cost, FusedSolver
from grabi.kernels.composed import residuals_of_dots
from grabi.kernels.types import Adjacency, Factors, LeastSquares, Residuals, Terms
from grabi.native import threads
from grabi.trainer.grid.columns import Columns
from grabi.trainer.grid.link import Link

BLOCK_ROWS = 1 << 16

#: Takes a number of steps on a least-squares problem, and returns this rank's share of the cost.
Solve = Callable[["Rows", LeastSquares, Factors, Factors, int], Cost]


@dataclass
class Rows:
    """A set of vertices with their local edges. The masters among them come first.

    A sum over a vertex's edges is sent to its master, which computes the update and sends it to the
    mirrors. So replicas cannot drift apart by rounding. In the formulas, x is a vertex's vector and
    y a neighbour's.
    """

    world: Group
    columns: Columns
    kernels: Backend
    adjacency: Adjacency
    mirrors: Link
    n_owned: int  # the number of masters

    def __len__(self) -> int:
        return len(self.adjacency)

    @property
    def has_all_columns(self) -> bool:
        """Whether there is only one layer, which fused kernels require."""
        return self.columns.layers.size == 1

    def owned(self, table: Tensor) -> Tensor:
        """Return the masters' rows of `table`. Sums over edges are returned only for these."""
        return table[: self.n_owned]

    def edge_dots(self, rows: Tensor, others: Tensor) -> Tensor:
        """Return x·y for each edge."""
        return self.columns.layers.all_reduce(self.kernels.edge_dots(self.adjacency, rows, others))

    def neighbour_sum(self, weights: Tensor, others: Tensor) -> Tensor:
        """Return Σ weight·y over each master's edges on all shards."""
        sums = self.kernels.neighbour_sum(self.adjacency, weights, others)
        self.mirrors.add_to_masters(sums)
        return sums[: self.n_owned]

    def scalar_sum(self, numbers: Tensor) -> Tensor:
        """Return Σ number over each master's edges on all shards."""
        sums = self.kernels.scalar_sum(self.adjacency, numbers)
        self.mirrors.add_to_masters(sums)
        return sums[: self.n_owned]

    def replicated(self, *tables: Tensor) -> list[Tensor]:
        """Extend tables with a row per master to a row per replica, by fetching the mirrors'."""
        if self.mirrors.idle:
            return list(tables)
        # Round the masters' rows as sending does, so that they stay equal to their mirrors.
        tables = tuple(t.to(self.mirrors.wire).to(t.dtype) if t.ndim == 2 else t for t in tables)
        longer = [torch.cat([t, t.new_empty(len(self) - len(t), *t.shape[1:])]) for t in tables]
        self.mirrors.send_to_copies(*longer)
        return longer

    def row_dots(self, left: Factors, right: Factors) -> Tensor:
        """Return the dot product of each pair of rows over all layers, biases included."""
        dots = self.columns.layers.all_reduce(self.kernels.row_dots(left.vectors, right.vectors))
        return (
            dots
            if left.biases is None or right.biases is None
            else dots.addcmul_(left.biases, right.biases)
        )

    def residual_sum(self, terms: Terms, rows: Factors, others: Factors) -> tuple[Factors, Cost]:
        """Return Σ (target − weight·score)·y for each master, and this rank's share of the cost."""
        sums, costs = self.local_residuals(terms, rows, others)
        self.mirrors.add_to_masters(*sums.tensors)
        return sums.part(slice(self.n_owned)), self.edge_share(costs)

    def cost_sum(self, terms: Terms, rows: Factors, others: Factors) -> Tensor:
        """Return the cost of each master's edges on all shards. A mirror sends only one number."""
        costs = self.local_residuals(terms, rows, others, summed=False).costs
        self.mirrors.add_to_masters(costs)
        return costs[: self.n_owned]

    def local_residuals(
        self, terms: Terms, rows: Factors, others: Factors, summed: bool = True
    ) -> Residuals:
        """Return each row's residuals, summed over this shard's edges only."""
        if self.has_all_columns:
            return self.kernels.residuals(self.adjacency, terms, rows, others, summed)
        dots = self.edge_dots(rows.vectors, others.vectors)
        return residuals_of_dots(self.kernels, self.adjacency, dots, terms, rows, others, summed)

    def rowwise(self, update: Callable[..., Cost], *tables: Tensor) -> Cost:
        """Apply an elementwise `update` to blocks of the tables' rows, and sum its results."""
        return self.kernels.rowwise(update, *tables)

    def on_full_rows(
        self, update: Callable[..., Cost], rows: Tensor, more: Tensor, numbers: Tensor
    ) -> Cost:
        """Run `rowwise` with all columns of `rows` and `more`. `update` may modify `rows`."""
        columns = self.columns
        total: Cost = 0.0
        for block in self._blocks(len(rows)):
            part = rows[block]
            wide = columns.widen(part)
            total += self.kernels.rowwise(
                update, wide, columns.widen(more[block]), numbers[block][columns.share(len(part))]
            )
            if wide is not part:
                part.copy_(columns.narrow(wide, len(part)))
        return total

    def blend_rows(
        self,
        rows: Tensor,
        kept: Tensor | float,
        more: Tensor,
        added: Tensor | float,
        at: Tensor | None = None,
    ) -> None:
        """Set rows = kept·rows + added·more, at the indices `at` or else for all masters."""
        at = self._owned_indices if at is None else at
        kept, added = (
            f if isinstance(f, Tensor) else rows.new_full((len(at),), f) for f in (kept, added)
        )
        self.kernels.blend_rows(rows, at, kept, more, added, -math.inf)

    @cached_property
    def _owned_indices(self) -> Tensor:
        return torch.arange(self.n_owned, device=self.kernels.device)

    def gram(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        """Return leftᵀ·right over all vertices and columns. `right` defaults to `left`."""
        blocks = [(left if table is None else table)[: self.n_owned] for table in (left, right)]
        total = None
        for block in self._blocks(self.n_owned):
            wide = self.columns.widen(blocks[0][block])
            product = self.kernels.gram(
                wide, wide if right is None else self.columns.widen(blocks[1][block])
            )
            total = product if total is None else total.add_(product)
        assert total is not None
        return self.world.all_reduce(total)

    def times(self, rows: Tensor, matrix: Tensor) -> Tensor:
        """Return rows·matrix, where `matrix` has all columns and is the same on every rank."""
        products = [
            self.columns.narrow(self.kernels.times(self.columns.widen(part), matrix), len(part))
            for part in (rows[block] for block in self._blocks(len(rows)))
        ]
        return products[0] if len(products) == 1 else torch.cat(products)

    def on_any_rank(self, condition: object) -> bool:
        return bool(self.world.all_sum(bool(condition)))

    def edge_share(self, numbers: Tensor) -> Tensor:
        """Return this rank's share of a sum over all edges. Every layer has the same `numbers`."""
        return numbers.sum(dtype=torch.float64) / self.columns.layers.size

    def vertex_share(self, numbers: Tensor) -> Tensor:
        """Return this rank's share of a sum over all vertices. Only masters count."""
        return self.edge_share(numbers[: self.n_owned])

    def _blocks(self, rows: int) -> list[slice]:
        size = BLOCK_ROWS if self.columns.layers.size > 1 else rows + 1
        return [slice(start, start + size) for start in range(0, max(rows, 1), size)]


@dataclass
class Side(Rows):
    """All of one side's vertices on this rank.

    Its tables have these rows, in order: the `n_whole` whole vertices, which have all their edges
    here; the other masters; the mirrors; and the vertices that are only read, as neighbours.
    """

    name: str
    n_whole: int
    readers: Link  # to the rows that are only read
    overlapping: bool  # whether to compute while exchanging rows, which pays across hosts
    narrow_values: Tensor  # per edge, in the shard's own type; or a single 1 for clicks
    weights: Tensor | None  # per edge, or None if the edges are unweighted
    degrees: Tensor
    directory: Directory
    numbers: np.ndarray
    keys: np.ndarray

    @cached_property
    def values(self) -> Tensor:
        return self.narrow_values.to(self.kernels.dtype)

    def zeros(self) -> Tensor:
        """Return a zero for each vertex."""
        return torch.zeros(len(self.keys), dtype=self.kernels.dtype, device=self.kernels.device)

    def random_rows(self, salt: np.uint64, low: float, high: float) -> Tensor:
        """Return vectors uniform in [low, high), which depend only on `salt` and the ids."""
        dtype = np.float64 if self.kernels.dtype == torch.float64 else np.float32
        table = self.kernels.empty(len(self.keys), len(self.columns.mine))
        for start in range(0, len(table), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            drawn = torch.from_numpy(uniform_rows(self.keys[block], salt, self.columns.mine, dtype))
            table[block].copy_(drawn).mul_(high - low).add_(low)
        return table

    def normal_rows(self, salt: np.uint64) -> Tensor:
        """Return standard normal numbers for the owned rows: this layer's columns, and a bias."""
        keys, columns = self.keys[: self.n_owned], self.columns
        parts = (columns.mine, range(columns.dim, columns.dim + 1))
        return self._normal(
            np.hstack([uniform_rows(keys, salt, some, np.float32) for some in parts])
        )

    def normal_edges(self, other: "Side", salt: np.uint64) -> Tensor:
        """Return a standard normal number for each edge, from `salt` and its ids alone."""
        rows, others = (
            end.cpu().numpy() for end in (self.adjacency.rows, self.adjacency.neighbours)
        )
        return self._normal(uniform_pairs(self.keys, other.keys, rows, others, salt))

    def _normal(self, uniform: np.ndarray) -> Tensor:
        numbers, edge = (
            torch.from_numpy(uniform).to(self.kernels.device, self.kernels.dtype),
            1 - 2**-23,
        )

        low = numbers.new_tensor(-edge)  # so that no number reaches ±1

        def transform(some: Tensor) -> float:
            torch.add(low, some, alpha=2 * edge, out=some).erfinv_().mul_(2**0.5)
            return 0.0

        self.rowwise(transform, numbers.view(-1, 1))
        return numbers

    def column_sums(self, table: Tensor) -> Tensor:
        """Sum over all vertices a table with this layer's columns and then one of biases."""
        columns, sums = self.columns, self.owned(table).sum(0)
        everyones = torch.cat([columns.padded(sums[None, :-1])[0], sums[-1:] / columns.layers.size])
        return self.own_columns(self.world.all_reduce(everyones))

    def row_sums(self, table: Tensor) -> Tensor:
        """Sum each row of such a table over all layers."""
        return self.columns.layers.all_reduce(table[:, :-1].sum(1)) + table[:, -1]

    def own_columns(self, row: Tensor) -> Tensor:
        """Take this layer's entries, and the bias's, from a row with D + 1 entries."""
        return torch.cat([row[self.columns.mine.start : self.columns.mine.stop], row[-1:]])

    def all_columns(self, row: Tensor) -> Tensor:
        """Undo `own_columns`."""
        vector = self.columns.layers.all_reduce(self.columns.padded(row[None, :-1])[0].clone())
        return torch.cat([vector, row[-1:]])

    def sync(self, *tables: Tensor) -> None:
        """Send the owned rows to every rank that has a copy of them."""
        self.mirrors.send_to_copies(*tables)
        self.readers.send_to_copies(*tables)

    def solve(
        self, problem: LeastSquares, rows: Factors, others: Factors, steps: int, general: Solve
    ) -> Cost:
        """Improve every row, and return this rank's share of the resulting cost.

        A fused solver takes the whole rows, and `general` the rest. Across a network the two run
        concurrently, which hides the time of the mirrors' exchanges.
        """
        fused: Callable[[], Cost] = lambda: 0.0  # noqa: E731
        if self._solver:
            fused = partial(self._solver.least_squares, self._whole, problem, rows, others, steps)
        cost: Cost = 0.0
        if self._unfused:
            rest, row_slice, edges = self._unfused
            # A GPU is asynchronous anyway, and a new thread would not inherit the current device.
            if self.overlapping and self._solver and rows.vectors.is_cpu:
                fused = threads.in_background(fused)
            cost = general(
                rest, problem.part(row_slice, edges), rows.part(row_slice), others, steps
            )
        cost += fused()
        self.readers.send_to_copies(*rows.tensors)  # the mirrors are already up to date
        return cost

    @property
    def _solver(self) -> FusedSolver | None:
        return self.kernels.solver if self.has_all_columns else None

    @cached_property
    def _whole(self) -> Adjacency:
        return self.adjacency.part(slice(0, self.n_whole))[0]

    @cached_property
    def _unfused(self) -> tuple[Rows, slice, slice] | None:
        """The rows that the general path must solve, with their slices of rows and of edges."""
        if self._solver and self.mirrors.idle:
            return None
        first = self.n_whole if self._solver else 0
        rows = slice(first, len(self))
        adjacency, edges = self.adjacency.part(rows)
        link = self.mirrors.shifted(first)
        return (
            Rows(self.world, self.columns, self.kernels, adjacency, link, self.n_owned - first),
            rows,
            edges,
        )
