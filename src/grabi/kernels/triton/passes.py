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
    my_range,
    residual,
    store_numbers,
    store_rows,
    sum_of_numbers,
    sum_of_runs,
    tile_of_edges,
    vertices_of,
)


class Sums(NamedTuple):
    """Room for `types.Residuals`. What is None is not computed."""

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
    places, real = my_range(count, ROWS)
    rows, firsts, lengths = load_pieces(pieces, places, real)
    x = load_rows(table, vertices_of(vertices, rows, real), real, D, LANES)
    offset, longest = 0, tl.max(lengths)
    while offset < longest:
        tile, there = tile_of_edges(firsts, lengths, offset, TILE)
        y = load_rows(others, tl.load(neighbours + tile, there, 0).to(tl.int64), there, D, LANES)
        tl.store(out + tile, dot(x, y), there)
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
    """`out` has a row for each piece if BY_PIECE, and else for each row of the adjacency."""
    places, real = my_range(count, ROWS)
    rows, firsts, lengths = load_pieces(pieces, places, real)
    mine = vertices_of(vertices, rows, real)
    x = tl.zeros((ROWS, 1, LANES), tl.float32)
    if edges.weights is not None:
        x = load_rows(table.vectors, mine, real, D, LANES)
    b = load_numbers(table.biases, mine, real)
    sums, errors, costs = residual(edges, firsts, lengths, x, b, TILE, D)
    if BY_PIECE:
        rows = places
    if out.vectors is not None:
        store_rows(out.vectors, rows, real, sums, D)
    store_numbers(out.errors, rows, real, errors)
    store_numbers(out.costs, rows, real, costs)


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
    """Each hub's `Sums`, from those of its pieces."""
    places, real = my_range(count, ROWS)
    rows, firsts = tl.load(hubs + places, real, 0), tl.load(starts + places, real, 0)
    lengths = (tl.load(starts + places + 1, real, 0) - firsts).to(tl.int32)
    if out.vectors is not None:
        sums = sum_of_runs(pieces.vectors, firsts, lengths, TILE, D, LANES)
        store_rows(out.vectors, rows, real, sums, D)
    if out.errors is not None:
        tl.store(out.errors + rows, sum_of_numbers(pieces.errors, firsts, lengths, TILE), real)
    if out.costs is not None:
        tl.store(out.costs + rows, sum_of_numbers(pieces.costs, firsts, lengths, TILE), real)


@kernel
def scalar_sum(
    count: tl.tensor,
    pieces: tl.tuple,
    numbers: tl.tensor,
    out: tl.tensor,
    BY_PIECE: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    places, real = my_range(count, ROWS)
    rows, firsts, lengths = load_pieces(pieces, places, real)
    if BY_PIECE:
        rows = places
    tl.store(out + rows, sum_of_numbers(numbers, firsts, lengths, 32), real)
