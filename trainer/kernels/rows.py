"""A whole embedding row as one LLVM vector, for numba.

LLVM keeps the row in the SIMD registers of whatever CPU it runs on. The width travels in the
array's type (see `as_rows`), so each width compiles once and is cached.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

FAST = ("reassoc", "contract", "nsz")  # not nnan or ninf: divergence must stay visible
F32, I32 = ir.FloatType(), ir.IntType(32)


def as_rows(matrix: np.ndarray) -> np.ndarray:
    """A contiguous float32 matrix as an array of rows."""
    return matrix.reshape(-1).view([("row", "f4", (matrix.shape[1],))])


class Row(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        # Other lane counts run up to 6 times slower, so rows are zero-padded in registers.
        self.lanes = 1 << (width - 1).bit_length()
        super().__init__(f"Row{width}")


@register_model(Row)
class RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: Row) -> None:
        super().__init__(manager, row, ir.VectorType(F32, row.lanes))


def _address(context: Any, builder: Any, rows_type: Any, rows: Any, index: Any) -> Any:
    data = context.make_array(rows_type)(context, builder, rows).data
    vector = ir.VectorType(F32, rows_type.dtype.size // 4)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _resize(builder: Any, vector: Any, lanes: int) -> Any:
    picks = ir.VectorType(I32, lanes)([min(lane, vector.type.count) for lane in range(lanes)])
    return builder.shuffle_vector(vector, vector.type(None), picks)


def _spread(builder: Any, number: Any, like: Any) -> Any:
    first = builder.insert_element(like, number, I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(I32, like.type.count)(None))


def _call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **flags)


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    row = Row(rows.dtype.size // 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = builder.load(_address(context, builder, rows, *args), align=4)
        return _resize(builder, stored, row.lanes)

    return row(rows, types.int64), emit


@intrinsic
def store(_: Any, rows: Any, index: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = _resize(builder, args[2], row.width)
        builder.store(stored, _address(context, builder, rows, *args[:2]), align=4)

    return types.none(rows, types.int64, row), emit


@intrinsic
def prefetch(_: Any, rows: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = builder.bitcast(_address(context, builder, rows, *args), cgutils.voidptr_t)
        for offset in range(0, min(rows.dtype.size, 512), 64):
            line = builder.gep(start, [I32(offset)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(3), I32(1))

    return types.none(rows, types.int64), emit


@intrinsic
def zero(_: Any, rows: Any) -> Any:
    row = Row(rows.dtype.size // 4)
    return row(rows), lambda *_: ir.VectorType(F32, row.lanes)(None)


@intrinsic
def scale(_: Any, a: Any, x: Any) -> Any:
    """a·x"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(_spread(builder, *args), args[1], flags=FAST)

    return x(types.float32, x), emit


@intrinsic
def axpy(_: Any, a: Any, x: Any, y: Any) -> Any:
    """a·x + y"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(_spread(builder, *args[:2]), args[1], flags=("contract",))
        return builder.fadd(product, args[2], flags=("contract",))

    return x(types.float32, x, y), emit


@intrinsic
def dot(_: Any, x: Any, y: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(*args, flags=FAST)
        name = f"llvm.vector.reduce.fadd.v{x.lanes}f32"
        return _call(builder, name, F32, F32(0), product, fastmath=FAST)

    return types.float32(x, y), emit


@intrinsic
def at_least(_: Any, x: Any, bound: Any) -> Any:
    """A bit for each lane that reaches `bound`. For rows of up to 64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        reached = builder.fcmp_ordered(">=", args[0], _spread(builder, args[1], args[0]))
        return builder.zext(builder.bitcast(reached, ir.IntType(x.lanes)), ir.IntType(64))

    return types.uint64(x, types.float32), emit


@intrinsic
def clamp(_: Any, x: Any, floor: Any) -> Any:
    """Raise every lane to `floor`. NaN stays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floors = _spread(builder, args[1], args[0])
        return builder.select(builder.fcmp_ordered("<", args[0], floors), floors, args[0])

    return x(x, types.float32), emit
