"""The AdaGrad step of `algorithms.sgd` in one launch, tested against its general path."""

import triton.language as tl

from grabi.kernels.triton.launch import kernel
from grabi.kernels.triton.tiles import dot, load_rows, program_range, store_rows, vertices_of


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
    """Take an AdaGrad step on a batch's first `count` rows, given their gradient `sums`."""
    rows, mask = program_range(count, ROWS)
    indices = vertices_of(vertices, rows, mask)
    edges = (tl.load(starts + rows + 1, mask, 1) - tl.load(starts + rows, mask, 0)).to(tl.float32)
    share = edges / tl.load(degrees + indices, mask, 1.0)

    gradient = load_rows(sums.vectors, rows, mask, D, LANES)
    square_sums = tl.load(squares + indices, mask, 1.0) + dot(gradient, gradient) / D
    step = rule.rate / tl.sqrt(square_sums)
    kept = 1 / (1 + step * (rule.reg * share + rule.reg_per_edge * edges))
    x = load_rows(table.vectors, indices, mask, D, LANES)
    x = kept * x + (step * kept) * gradient

    step = tl.minimum(rule.bias_step / tl.load(masses + rows, mask, 1.0), rule.bias_rate)
    b = tl.load(table.biases + indices, mask, 0.0) + step * tl.load(sums.biases + rows, mask, 0.0)
    tl.debug_barrier()  # every warp must have read a number before one of them replaces it
    store_rows(table.vectors, indices, mask, tl.where(x < rule.floor, rule.floor, x), D)
    tl.store(table.biases + indices, b / (1 + step * rule.bias_reg * share), mask)
    tl.store(squares + indices, square_sums, mask)
