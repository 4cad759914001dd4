"""The general passes over pieces of rows, which every algorithm can be built from."""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from grabi.kernels.triton.launch import kernel
from grabi.kernels.triton.tiles import (
    dot,
    load_numbers,
    load_pieces,
    load_rows,
    program_range,
    residual,
    store_numbers,
    store_rows,
    sum_of_numbers,
    sum_of_runs,
    tile_of_edges,
    vertices_of,
)


class Sums(NamedTuple):
    """Output buffers for `types.Residuals`. A field that is None is not computed."""

    vectors: Tensor | None
    errors: Tensor | None
    costs: Tensor | None

    def blank(self, length: int) -> "Sums":
        return Sums(*(t if t is None else t.new_empty(length, *t.shape[1:]) for t in self))


@kernel
def edge_dots(
    count: tl.tensor,
    pieces: tl.tuple,
    vertices: tl.tensor,
    table: tl.tensor,
    neighbours: tl.tensor,
    others: tl.tensor,
    out: tl.tensor,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    indices, mask = program_range(count, ROWS)
    rows, firsts, lengths = load_pieces(pieces, indices, mask)
    x = load_rows(table, vertices_of(vertices, rows, mask), mask, D, LANES)
    offset, longest = 0, tl.max(lengths)
    while offset < longest:
        tile, tile_mask = tile_of_edges(firsts, lengths, offset, TILE)
        y = load_rows(
            others, tl.load(neighbours + tile, tile_mask, 0).to(tl.int64), tile_mask, D, LANES
        )
        tl.store(out + tile, dot(x, y), tile_mask)
        offset += TILE


@kernel
def residuals(
    count: tl.tensor,
    pieces: tl.tuple,
    vertices: tl.tensor,
    table: tl.tuple,
    edges: tl.tuple,
    out: tl.tuple,
    BY_PIECE: tl.constexpr,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Compute each piece's residuals. `out` is indexed by piece if BY_PIECE, and else by row."""
    indices, mask = program_range(count, ROWS)
    rows, firsts, lengths = load_pieces(pieces, indices, mask)
    table_rows = vertices_of(vertices, rows, mask)
    x = tl.zeros((ROWS, 1, LANES), tl.float32)
    if edges.weights is not None:
        x = load_rows(table.vectors, table_rows, mask, D, LANES)
    b = load_numbers(table.biases, table_rows, mask)
    sums, errors, costs = residual(edges, firsts, lengths, x, b, TILE, D)
    if BY_PIECE:
        rows = indices
    if out.vectors is not None:
        store_rows(out.vectors, rows, mask, sums, D)
    store_numbers(out.errors, rows, mask, errors)
    store_numbers(out.costs, rows, mask, costs)


@kernel
def add_pieces(
    count: tl.tensor,
    hubs: tl.tensor,
    starts: tl.tensor,
    pieces: tl.tuple,
    out: tl.tuple,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Add up the `Sums` of each hub's pieces."""
    indices, mask = program_range(count, ROWS)
    rows, firsts = tl.load(hubs + indices, mask, 0), tl.load(starts + indices, mask, 0)
    lengths = (tl.load(starts + indices + 1, mask, 0) - firsts).to(tl.int32)
    if out.vectors is not None:
        sums = sum_of_runs(pieces.vectors, firsts, lengths, TILE, D, LANES)
        store_rows(out.vectors, rows, mask, sums, D)
    if out.errors is not None:
        tl.store(out.errors + rows, sum_of_numbers(pieces.errors, firsts, lengths, TILE), mask)
    if out.costs is not None:
        tl.store(out.costs + rows, sum_of_numbers(pieces.costs, firsts, lengths, TILE), mask)


@kernel
def scalar_sum(
    count: tl.tensor,
    pieces: tl.tuple,
    numbers: tl.tensor,
    out: tl.tensor,
    BY_PIECE: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    indices, mask = program_range(count, ROWS)
    rows, firsts, lengths = load_pieces(pieces, indices, mask)
    if BY_PIECE:
        rows = indices
    tl.store(out + rows, sum_of_numbers(numbers, firsts, lengths, 32), mask)
