"""Dot products of a query with a tile of candidates, in small integers, for numba.

A tile holds one byte per entry, shaped (pairs of columns, LANES, 2).
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from grabi.native.int16_pairs import joined, pair_products, repeated
from grabi.native.row_vectors import I32, REGISTER_LANES, Row

LANES = 64


@intrinsic
def tile_dots(_: Any, tiles: Any, tile: Any, query: Any) -> Any:
    """Return the dot products of an int16 query with a tile's LANES candidates, as a `Row`.

    The query's length must be even.
    """
    stored = ir.VectorType(ir.IntType(8), 2 * REGISTER_LANES)
    sums = ir.VectorType(I32, REGISTER_LANES)
    registers = LANES // REGISTER_LANES

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        codes = context.make_array(tiles)(context, builder, args[0])
        entries = context.make_array(query)(context, builder, args[2]).data
        pairs = builder.extract_value(codes.shape, 1)
        totals = [cgutils.alloca_once_value(builder, sums(None)) for _ in range(registers)]
        with cgutils.for_range(builder, pairs) as loop:
            both = builder.gep(builder.bitcast(entries, I32.as_pointer()), [loop.index])
            left = repeated(builder, builder.load(both))
            pair = builder.add(builder.mul(args[1], pairs), loop.index)
            start = builder.gep(codes.data, [builder.mul(pair, pair.type(2 * LANES))])
            for register, total in enumerate(totals):
                at = builder.gep(builder.bitcast(start, stored.as_pointer()), [I32(register)])
                products = pair_products(builder, builder.load(at, align=1), left)
                builder.store(builder.add(builder.load(total), products), total)
        dots = joined(builder, [builder.load(total) for total in totals])
        return builder.sitofp(dots, Row(LANES).vector)

    return Row(LANES)(tiles, types.int64, query), emit
