"""SIMD intrinsics for numba, which hold a whole embedding row as one LLVM vector.

LLVM keeps the row in the SIMD registers of whatever CPU it runs on. The width is part of the
array's type (see `as_rows`), so each width compiles once and is cached.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from grabi.native.jit import inline

FAST = ("reassoc", "contract", "nsz")  # not nnan or ninf: divergence must stay visible
F32, I32 = ir.FloatType(), ir.IntType(32)
CPU_FEATURES = "" if numba.config.CPU_NAME else llvmlite.binding.get_host_cpu_features().flatten()
REGISTER_LANES = 16 if "+avx512f" in CPU_FEATURES else 8
SLOTS = 16
_EXP2_SERIES = [math.log(2) ** n / math.factorial(n) for n in range(7)]


def aligned(*shape: int) -> np.ndarray:
    """Allocate a float32 array aligned to a cache line. NumPy asks for huge pages, unlike torch."""
    size = math.prod(shape)
    buffer = np.empty(size + 16, np.float32)
    first = -buffer.ctypes.data % 64 // 4
    return buffer[first : first + size].reshape(shape)


def as_rows(matrix: np.ndarray) -> np.ndarray:
    """View a contiguous float32 matrix as a 1-D array of rows, with the width in its dtype."""
    return matrix.reshape(-1).view(_row_dtype(matrix.shape[1]))


@functools.cache
def _row_dtype(width: int) -> np.dtype:
    return np.dtype([("row", "f4", (width,))])


class Row(types.Type):
    """The numba type of a row of `width` floats that is held in registers."""

    def __init__(self, width: int) -> None:
        self.width = width
        # Other lane counts run up to 6 times slower, so rows are zero-padded in registers.
        self.lanes = 1 << (width - 1).bit_length()
        super().__init__(f"Row{width}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(F32, self.lanes)

    @property
    def mask(self) -> Any:
        return ir.VectorType(ir.IntType(1), self.lanes)(
            [lane < self.width for lane in range(self.lanes)]
        )

    @property
    def pieces(self) -> list[tuple[int, "Row"]]:
        """The (first lane, type) of the parts in which a row is loaded and stored.

        Full registers come first. The remainder uses a narrower register, because a full one would
        touch more cache lines.
        """
        full = self.width - self.width % REGISTER_LANES
        runs = (0, full), (full, self.width - full)
        return [(first, Row(width)) for first, width in runs if width]


@register_model(Row)
class RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: Row) -> None:
        super().__init__(manager, row, row.vector)


def _address(context: Any, builder: Any, rows_type: Any, rows: Any, index: Any) -> Any:
    data = context.make_array(rows_type)(context, builder, rows).data
    return builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t)


def shuffle(builder: Any, left: Any, right: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(I32, len(picks))(list(picks)))


def _window(builder: Any, vector: Any, first: int, count: int) -> Any:
    """Extract `count` lanes from the lane `first` on, with zeros past the vector's end."""
    picks = [min(lane, vector.type.count) for lane in range(first, first + count)]
    return shuffle(builder, vector, vector.type(None), picks)


def _broadcast(builder: Any, number: Any, like: Any) -> Any:
    first = builder.insert_element(like, number, I32(0))
    return shuffle(builder, first, first, [0] * like.type.count)


def call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **flags)


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    row = Row(rows.dtype.size // 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, loaded = _address(context, builder, rows, *args), row.vector(None)
        for first, piece in row.pieces:
            name = f"llvm.masked.load.v{piece.lanes}f32.p0"
            address, blank = builder.gep(start, [I32(4 * first)]), piece.vector(None)
            more = call(builder, name, piece.vector, address, I32(4), piece.mask, blank)
            picks = [*range(first), *range(row.lanes, 2 * row.lanes - first)]
            loaded = shuffle(builder, loaded, _window(builder, more, 0, row.lanes), picks)
        return loaded

    return row(rows, types.int64), emit


@intrinsic
def store(_: Any, rows: Any, index: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, rows, *args[:2])
        for first, piece in row.pieces:
            name = f"llvm.masked.store.v{piece.lanes}f32.p0"
            address = builder.gep(start, [I32(4 * first)])
            some = _window(builder, args[2], first, piece.lanes)
            call(builder, name, ir.VoidType(), some, address, I32(4), piece.mask)

    return types.none(rows, types.int64, row), emit


@intrinsic
def spilled(_: Any, row: Any) -> Any:
    """Copy a row to the stack, and return a pointer through which its entries can be indexed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, args[0]), F32.as_pointer())

    return types.CPointer(types.float32)(row), emit


@intrinsic
def slots(_: Any, example: Any) -> Any:
    """Allocate `SLOTS` values of the type of `example` on the stack, and return a pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(example), SLOTS)

    return types.CPointer(example)(example), emit


@intrinsic
def prefetch(_: Any, rows: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, rows, *args)
        size = context.get_abi_sizeof(context.get_data_type(rows.dtype))
        for offset in range(0, min(size, 1024), 64):
            line = builder.gep(start, [I32(offset)])
            call(builder, "llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(3), I32(1))

    return types.none(rows, types.int64), emit


@inline
def upcoming(entries: np.ndarray, position: int, ahead: int) -> Any:
    """Return the entry `ahead` positions further on, or the last one, for prefetching."""
    return entries[np.uint64(min(position + ahead, len(entries) - 1))]


@intrinsic
def zero(_: Any, rows: Any) -> Any:
    row = Row(rows.dtype.size // 4)
    return row(rows), lambda *_: row.vector(None)


@intrinsic
def scale(_: Any, a: Any, x: Any) -> Any:
    """Return a·x."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(_broadcast(builder, *args), args[1], flags=FAST)

    return x(types.float32, x), emit


@intrinsic
def axpy(_: Any, a: Any, x: Any, y: Any) -> Any:
    """Return a·x + y."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(_broadcast(builder, *args[:2]), args[1], flags=("contract",))
        return builder.fadd(product, args[2], flags=("contract",))

    return x(types.float32, x, y), emit


@intrinsic
def dot(_: Any, x: Any, y: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(*args, flags=FAST)
        name = f"llvm.vector.reduce.fadd.v{x.lanes}f32"
        return call(builder, name, F32, F32(0), product, fastmath=FAST)

    return types.float32(x, y), emit


@intrinsic
def at_least(_: Any, x: Any, bound: Any) -> Any:
    """Return a bit mask of the lanes that are at least `bound`, for rows of up to 64 lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        reached = builder.fcmp_ordered(">=", args[0], _broadcast(builder, args[1], args[0]))
        return builder.zext(builder.bitcast(reached, ir.IntType(x.lanes)), ir.IntType(64))

    return types.uint64(x, types.float32), emit


@intrinsic
def clamp(_: Any, x: Any, floor: Any) -> Any:
    """Return max(x, floor) in each lane. NaN stays NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floors = _broadcast(builder, args[1], args[0])
        return builder.select(builder.fcmp_ordered("<", args[0], floors), floors, args[0])

    return x(x, types.float32), emit


@intrinsic
def multiply(_: Any, x: Any, y: Any) -> Any:
    """Return the elementwise product of two rows."""
    return x(x, y), lambda context, builder, signature, args: builder.fmul(*args, flags=FAST)


@intrinsic
def exp2(_: Any, x: Any) -> Any:
    """Return 2^x in each lane, to float32's precision, for |x| below 126."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def constant(number: float) -> Any:
            return x.vector([number] * x.lanes)

        whole = call(builder, f"llvm.rint.v{x.lanes}f32", x.vector, args[0])
        rest, power = builder.fsub(args[0], whole), constant(_EXP2_SERIES[-1])
        for term in _EXP2_SERIES[-2::-1]:
            product = builder.fmul(power, rest, flags=("contract",))
            power = builder.fadd(product, constant(term), flags=("contract",))
        integers = ir.VectorType(I32, x.lanes)
        exponent = builder.shl(builder.fptosi(whole, integers), integers([23] * x.lanes))
        return builder.bitcast(builder.add(builder.bitcast(power, integers), exponent), x.vector)

    return x(x), emit


@intrinsic
def lane(_: Any, x: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float32(x, types.int64), emit


@intrinsic
def quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Pack four numbers into a row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = ir.VectorType(F32, 4)(None)
        for index, number in enumerate(args):
            row = builder.insert_element(row, number, I32(index))
        return row

    return Row(4)(*[types.float32] * 4), emit


@intrinsic
def dots(_: Any, x: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return x·a, x·b, x·c and x·d as a row. Sharing shuffles cuts the work to a third."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def runs(vector: Any, width: int) -> list[Any]:
            starts = range(0, vector.type.count, width)
            return [_window(builder, vector, start, width) for start in starts]

        def add(left: Any, right: Any) -> Any:
            return builder.fadd(left, right, flags=("contract",))

        def interleaved(left: Any, right: Any, *patterns: tuple[int, ...]) -> Any:
            """Add two shuffles. Both stay within groups of 4 lanes, which makes them cheap."""
            picks = [
                [run + p % 4 + width * (p // 4) for run in range(0, width, 4) for p in pattern]
                for pattern in patterns
            ]
            return add(*(shuffle(builder, left, right, some) for some in picks))

        width = min(max(4, x.lanes), REGISTER_LANES)
        first, *rest = (runs(row, width) for row in args)
        sums = [
            functools.reduce(
                add,
                [builder.fmul(p, q, flags=("contract",)) for p, q in zip(first, row, strict=True)],
            )
            for row in rest
        ]
        pairs = [interleaved(sums[i], sums[i + 1], (0, 4, 1, 5), (2, 6, 3, 7)) for i in (0, 2)]
        total = interleaved(pairs[0], pairs[1], (0, 1, 4, 5), (2, 3, 6, 7))
        while total.type.count > 4:
            total = add(*runs(total, total.type.count // 2))
        return total

    return Row(4)(x, a, b, c, d), emit


@intrinsic
def lanes(_: Any, rows: Any) -> Any:
    """Return the padded width of these rows, as a compile-time constant."""
    return types.int32(rows), lambda *_: I32(Row(rows.dtype.size // 4).lanes)


@intrinsic
def opaque(_: Any, index: Any) -> Any:
    """Return `index`, hidden from the optimizer so that LLVM repeats loads that depend on it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.asm(ir.FunctionType(args[0].type, [args[0].type]), "", "=r,0", args, False)

    return types.int64(types.int64), emit
