"""Products of 16-bit integers with exact 32-bit sums, for numba.

Two neighbouring int16 make a *pair*, which takes the place of one float32 in an array or a `Row`.
Rows of pairs and rows of sums are loaded and stored like any other: only their bits differ.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from grabi.native.row_vectors import CPU_FEATURES, I32, REGISTER_LANES, shuffle

#: With VNNI, one instruction does the work of two in float32. Elsewhere the results are the same.
FASTER_THAN_FLOATS = "+avx512vnni" in CPU_FEATURES

_SUMS = ir.VectorType(I32, REGISTER_LANES)


def pair_products(builder: Any, left: Any, right: Any) -> Any:
    """Multiply two registers of small integers, and add each two neighbouring products.

    LLVM turns this into one instruction where the CPU has it, as x86 has `pmaddwd`.
    """
    wide = ir.VectorType(I32, 2 * REGISTER_LANES)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    return builder.add(
        *(shuffle(builder, products, products, range(n, wide.count, 2)) for n in (0, 1))
    )


def as_int16(builder: Any, pairs: Any) -> Any:
    return builder.bitcast(pairs, ir.VectorType(ir.IntType(16), 2 * REGISTER_LANES))


def repeated(builder: Any, pair: Any) -> Any:
    """Fill a register of int16 with copies of one pair."""
    first = builder.insert_element(_SUMS(None), pair, I32(0))
    return as_int16(builder, shuffle(builder, first, first, [0] * REGISTER_LANES))


def joined(builder: Any, registers: list[Any]) -> Any:
    while len(registers) > 1:
        lanes = range(2 * registers[0].type.count)
        halves = zip(registers[::2], registers[1::2], strict=True)
        registers = [shuffle(builder, low, high, lanes) for low, high in halves]
    return registers[0]


@intrinsic
def pair_axpy(_: Any, pair: Any, pairs: Any, sums: Any) -> Any:
    """Add to each of `sums` the dot product of `pair` with the pair in the same lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, totals = repeated(builder, args[0]), []
        for first in range(0, sums.lanes, REGISTER_LANES):
            lanes = range(first, first + REGISTER_LANES)
            right, total = (shuffle(builder, row, row, lanes) for row in args[1:])
            products = pair_products(builder, left, as_int16(builder, right))
            totals.append(builder.add(builder.bitcast(total, _SUMS), products))
        return builder.bitcast(joined(builder, totals), sums.vector)

    return sums(types.int32, pairs, sums), emit


@intrinsic
def as_floats(_: Any, sums: Any) -> Any:
    """Convert a row of int32 sums to float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(builder.bitcast(args[0], ir.VectorType(I32, sums.lanes)), sums.vector)

    return sums(sums), emit
