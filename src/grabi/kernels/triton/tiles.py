"""Helpers that the kernels share: loading rows, and one pass over the edges of some pieces.

A program holds ROWS pieces and takes TILE edges of each at a time. A row of D columns is padded
with zeros to LANES, a power of two. Every offset into a table is 64 bits wide.

All values have the three axes (ROWS, TILE, LANES), so a number per piece has the shape (ROWS, 1,
1). They then broadcast without reshaping, and the compiler keeps them in one register layout.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from grabi.kernels.types import Adjacency, Factors, Terms


class Edges(NamedTuple):
    """The inputs of a pass over edges. A constant term has a single entry, and None means zeros."""

    neighbours: Tensor
    targets: Tensor | None
    targets_vary: tl.constexpr
    weights: Tensor | None
    weights_vary: tl.constexpr
    others: Tensor
    other_biases: Tensor | None

    @classmethod
    def of(cls, adjacency: Adjacency, terms: Terms, others: Factors) -> "Edges":
        targets, weights = ((term, tl.constexpr(len(term) != 1)) for term in terms)
        return cls(adjacency.neighbours, *targets, *weights, *others)

    def without_constant_terms(self) -> "Edges":
        """Drop the targets and the other side's biases, as CG's product A·p requires."""
        return self._replace(targets=None, other_biases=None)


@triton.jit
def program_range(count: tl.tensor, ROWS: tl.constexpr) -> tl.tuple:
    """Return this program's ROWS indices, and a mask of those below `count`."""
    indices = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None, None]
    return indices, indices < count


@triton.jit
def columns_of(LANES: tl.constexpr) -> tl.tensor:
    return tl.arange(0, LANES)[None, None, :]


@triton.jit
def dot(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.sum(x * y, 2, keep_dims=True)


@triton.jit
def sum_over_tile(values: tl.tensor) -> tl.tensor:
    """Sum over a tile's edges."""
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def load_rows(
    table: tl.tensor, rows: tl.tensor, mask: tl.tensor, D: tl.constexpr, LANES: tl.constexpr
) -> tl.tensor:
    columns = columns_of(LANES)
    return tl.load(table + rows * D + columns, mask & (columns < D), 0.0)


@triton.jit
def store_rows(
    table: tl.tensor, rows: tl.tensor, mask: tl.tensor, vectors: tl.tensor, D: tl.constexpr
) -> None:
    columns = columns_of(vectors.shape[2])
    tl.store(table + rows * D + columns, vectors, mask & (columns < D))


@triton.jit
def load_numbers(table: tl.tensor, rows: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Load `table[rows]` from a 1-D table, or return zeros if `table` is None."""
    numbers = tl.zeros(rows.shape, tl.float32)
    if table is not None:
        numbers = tl.load(table + rows, mask, 0.0)
    return numbers


@triton.jit
def store_numbers(table: tl.tensor, rows: tl.tensor, mask: tl.tensor, numbers: tl.tensor) -> None:
    if table is not None:
        # On one axis, because Triton 3.6 miscompiles a store of three.
        tl.store(table + rows.ravel(), numbers.ravel(), mask.ravel())


@triton.jit
def vertices_of(vertices: tl.tensor, rows: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Return the rows' indices in their side's tables: `rows` itself if `vertices` is None."""
    if vertices is not None:
        rows = tl.load(vertices + rows, mask, 0).to(tl.int64)
    return rows


@triton.jit
def load_pieces(pieces: tl.tuple, indices: tl.tensor, mask: tl.tensor) -> tl.tuple:
    rows, firsts = (
        tl.load(pieces.rows + indices, mask, 0),
        tl.load(pieces.firsts + indices, mask, 0),
    )
    return rows, firsts, tl.load(pieces.lengths + indices, mask, 0)


@triton.jit
def tile_of_edges(
    firsts: tl.tensor, lengths: tl.tensor, offset: tl.tensor, TILE: tl.constexpr
) -> tl.tuple:
    """Return the TILE edges from `offset` on in each piece, and a mask of those that exist."""
    nth = offset + tl.arange(0, TILE)[None, :, None]
    return firsts + nth, nth < lengths


@triton.jit
def _load_terms(
    terms: tl.tensor, VARY: tl.constexpr, tile: tl.tensor, mask: tl.tensor
) -> tl.tensor:
    if terms is None or VARY:
        found = load_numbers(terms, tile, mask)
    else:
        found = tl.where(mask, tl.load(terms), 0.0)
    return found


@triton.jit
def residual(
    edges: tl.tuple,
    firsts: tl.tensor,
    lengths: tl.tensor,
    x: tl.tensor,
    b: tl.tensor,
    TILE: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """Compute each piece's `types.Residuals`: Σ error·y, Σ error, and the cost.

    The parts that a caller ignores compile away.
    """
    sums = tl.zeros((x.shape[0], TILE, x.shape[2]), tl.float32)
    errors = tl.zeros((x.shape[0], TILE, 1), tl.float32)
    costs = tl.zeros((x.shape[0], TILE, 1), tl.float32)
    offset, longest = 0, tl.max(lengths)
    while offset < longest:
        tile, mask = tile_of_edges(firsts, lengths, offset, TILE)
        neighbours = tl.load(edges.neighbours + tile, mask, 0).to(tl.int64)
        y = load_rows(edges.others, neighbours, mask, D, x.shape[2])
        target = _load_terms(edges.targets, edges.targets_vary, tile, mask)
        error = target
        if edges.weights is not None:
            score = dot(x, y) + b
            score += load_numbers(edges.other_biases, neighbours, mask)
            error -= _load_terms(edges.weights, edges.weights_vary, tile, mask) * score
            costs -= (error + target) * score
        sums += error * y
        errors += error
        offset += TILE
    return sum_over_tile(sums), sum_over_tile(errors), sum_over_tile(costs)


@triton.jit
def sum_of_runs(
    table: tl.tensor,
    firsts: tl.tensor,
    lengths: tl.tensor,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> tl.tensor:
    """Sum each run of a table's rows."""
    sums = tl.zeros((firsts.shape[0], TILE, LANES), tl.float32)
    offset, longest = 0, tl.max(lengths)
    while offset < longest:
        rows, mask = tile_of_edges(firsts, lengths, offset, TILE)
        sums += load_rows(table, rows, mask, D, LANES)
        offset += TILE
    return sum_over_tile(sums)


@triton.jit
def sum_of_numbers(
    table: tl.tensor, firsts: tl.tensor, lengths: tl.tensor, TILE: tl.constexpr
) -> tl.tensor:
    return sum_of_runs(table, firsts, lengths, TILE, 1, 1)
