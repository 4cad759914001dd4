"""The AdaGrad step of `algorithms.sgd` in one launch, tested against its general path."""

import triton.language as tl

from grabi.kernels.triton.launch import kernel
from grabi.kernels.triton.tiles import dot, load_rows, my_range, store_rows, vertices_of


@kernel
def step_rows(
    count: tl.tensor,
    starts: tl.tensor,
    vertices: tl.tensor,
    table: tl.tuple,
    squares: tl.tensor,
    degrees: tl.tensor,
    masses: tl.tensor,
    sums: tl.tuple,
    rule: tl.tuple,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
    D: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Step a batch's first `count` rows by their `sums`."""
    rows, real = my_range(count, ROWS)
    mine = vertices_of(vertices, rows, real)
    edges = (tl.load(starts + rows + 1, real, 1) - tl.load(starts + rows, real, 0)).to(tl.float32)
    share = edges / tl.load(degrees + mine, real, 1.0)

    gradient = load_rows(sums.vectors, rows, real, D, LANES)
    seen = tl.load(squares + mine, real, 1.0) + dot(gradient, gradient) / D
    step = rule.rate / tl.sqrt(seen)
    kept = 1 / (1 + step * (rule.reg * share + rule.reg_per_edge * edges))
    x = load_rows(table.vectors, mine, real, D, LANES)
    x = kept * x + (step * kept) * gradient

    step = tl.minimum(rule.bias_step / tl.load(masses + rows, real, 1.0), rule.bias_rate)
    b = tl.load(table.biases + mine, real, 0.0) + step * tl.load(sums.biases + rows, real, 0.0)
    tl.debug_barrier()  # every warp must have read a number before one of them replaces it
    store_rows(table.vectors, mine, real, tl.where(x < rule.floor, rule.floor, x), D)
    tl.store(table.biases + mine, b / (1 + step * rule.bias_reg * share), real)
    tl.store(squares + mine, seen, real)
