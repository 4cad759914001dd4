"""Dot products of a query with a tile of candidates, in small integers, for numba.

A tile holds one byte per entry, shaped (pairs of columns, LANES, 2). LLVM turns the sums of
neighbouring products into one instruction where the CPU has it, as x86 has `pmaddwd`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from grabi.native.row_vectors import I32, REGISTER_LANES, Row, shuffle

LANES = 64


@intrinsic
def tile_dots(_: Any, tiles: Any, tile: Any, query: Any) -> Any:
    """Return the dot products of an int16 query with a tile's LANES candidates, as a `Row`.

    The query's length must be even.
    """
    narrow, wide = (ir.VectorType(ir.IntType(bits), 2 * REGISTER_LANES) for bits in (16, 32))
    stored, sums = ir.VectorType(ir.IntType(8), wide.count), ir.VectorType(I32, REGISTER_LANES)
    registers = LANES // REGISTER_LANES

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        codes = context.make_array(tiles)(context, builder, args[0])
        entries = context.make_array(query)(context, builder, args[2]).data
        pairs = builder.extract_value(codes.shape, 1)
        totals = [cgutils.alloca_once_value(builder, sums(None)) for _ in range(registers)]
        with cgutils.for_range(builder, pairs) as loop:
            both = builder.gep(builder.bitcast(entries, I32.as_pointer()), [loop.index])
            first = builder.insert_element(sums(None), builder.load(both), I32(0))
            repeated = builder.bitcast(shuffle(builder, first, first, [0] * sums.count), narrow)
            pair = builder.add(builder.mul(args[1], pairs), loop.index)
            start = builder.gep(codes.data, [builder.mul(pair, pair.type(2 * LANES))])
            for register, total in enumerate(totals):
                at = builder.gep(builder.bitcast(start, stored.as_pointer()), [I32(register)])
                factors = (builder.sext(v, wide) for v in (builder.load(at, align=1), repeated))
                products = builder.mul(*factors)
                halves = [
                    shuffle(builder, products, products, range(n, wide.count, 2)) for n in (0, 1)
                ]
                builder.store(builder.add(builder.load(total), builder.add(*halves)), total)
        parts = [builder.load(total) for total in totals]
        while len(parts) > 1:
            joined = range(2 * parts[0].type.count)
            parts = [
                shuffle(builder, a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return builder.sitofp(parts[0], Row(LANES).vector)

    return Row(LANES)(tiles, types.int64, query), emit
