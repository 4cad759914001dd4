"""Parse text eight bytes (one 64-bit word) at a time, in compiled code."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic
from numpy import uint64

from grabi.native.jit import inline

_EACH_BYTE = 0x0101010101010101
POWERS_OF_TEN = 10 ** np.arange(19, dtype=np.uint64)


@intrinsic
def _unaligned(_: Any, text: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.gep(context.make_array(text)(context, builder, args[0]).data, [args[1]])
        return builder.load(builder.bitcast(start, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(text, types.int64), emit


@inline
def word_at(text: np.ndarray, at: int) -> uint64:
    """Load 8 bytes from `at` as a little-endian word. Bytes past the end of `text` are 0."""
    if at + 8 <= len(text):
        return _unaligned(text, at)
    word = uint64(0)
    for position in range(at, len(text)):
        word |= uint64(text[uint64(position)]) << uint64(8 * (position - at))
    return word


@inline
def digits_at(text: np.ndarray, at: int) -> tuple[uint64, int]:
    """Parse the decimal digits at `at`. Return (value, length); over 19 digits may overflow."""
    number, length, count = uint64(0), 0, 8
    while count == 8:
        word = word_at(text, at + length) ^ uint64(0x30 * _EACH_BYTE)  # a digit becomes its value
        others = (word | (word + uint64(0x76 * _EACH_BYTE))) & uint64(0x80 * _EACH_BYTE)
        count = int(np.int64(trailing_zeros(others))) >> 3
        if count:
            word <<= uint64(64 - 8 * count)
            # Combine adjacent digits into numbers of two digits, then of four, then of eight.
            word = (word * uint64(10) + (word >> uint64(8))) & uint64(0x00FF00FF00FF00FF)
            word = (word * uint64(100) + (word >> uint64(16))) & uint64(0x0000FFFF0000FFFF)
            word = (word * uint64(10_000) + (word >> uint64(32))) & uint64(0xFFFFFFFF)
            number, length = number * POWERS_OF_TEN[count] + word, length + count
    return number, length
