"""Ids as users give them, and as the text that grabi knows them by.

An id *is* its UTF-8 text, with integers in plain decimal: 196 is "196", and "007" is not 7.
"""

import functools
from array import array as packed
from collections.abc import Iterable, Mapping, Sized
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.native.arrays import distinct

Column: TypeAlias = pa.Array | pa.ChunkedArray

# Text files have no types: their ids come back as integers if that changes none of them.
UNTYPED = "untyped"
_TEXT = pa.large_string()
_arrow_type = functools.cache(pa.from_numpy_dtype)
_FEW = 256  # writing out so many integers is quicker than finding their repeats


def as_column(ids: Any) -> pa.Array:
    """One id, or any sequence of them, from Python."""
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return contiguous(ids)
    require(not isinstance(ids, Mapping), "Ids must be a list, not a dict.")
    if len(getattr(ids, "shape", [0])) != 1:  # a NumPy scalar, or a table of one column
        require(
            len(ids.shape) < 2 or ids.shape[1:] == (1,),
            f"Ids must form one column, not {ids.shape}.",
        )
        ids = np.asarray(ids).reshape(-1)
    elif isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        ids = [ids]
    elif not isinstance(ids, Sized):
        ids = list(ids)
    try:
        return _plain_column(ids) or contiguous(pa.array(ids))
    except UnicodeError:
        raise GrabiError("An id is not valid Unicode.") from None
    except (pa.ArrowException, OverflowError, TypeError):  # mixed types, or huge integers
        return pa.array([_spelled(one) for one in ids], pa.large_string())


def _plain_column(ids: Any) -> pa.Array | None:
    """Numbers or text without `pyarrow.array`, whose first call imports all of pandas."""
    if type(ids) is np.ndarray and ids.dtype.kind in "iu" and ids.dtype.isnative:
        return from_numpy(ids)
    kinds = set(map(type, ids)) if isinstance(ids, list | tuple | range) else None
    if kinds in ({int}, {np.int64}):
        return from_numpy(np.array(ids, np.int64))
    if kinds == {float}:
        return from_numpy(np.array(ids))
    if kinds == {str}:
        return _text_column([one.encode() for one in ids])
    return None


def _text_column(texts: list[bytes]) -> pa.LargeStringArray:
    offsets = pa.py_buffer(packed("q", accumulate(map(len, texts), initial=0)))
    return pa.Array.from_buffers(_TEXT, len(texts), [None, offsets, pa.py_buffer(b"".join(texts))])


def text_of(ids: Any) -> pa.LargeStringArray:
    """One id, or any sequence of them, from Python. None may be missing."""
    few = ids if type(ids) is list and 0 < len(ids) < _FEW else [ids]
    if all(type(one) in (int, np.int64, np.int32) for one in few):  # as in most requests
        return _text_column([b"%d" % one for one in few])
    return as_text(require_ids(ids))


def from_numpy(numbers: np.ndarray) -> pa.Array:
    """A column of numbers, in a microsecond and without pandas."""
    kind, content = _arrow_type(numbers.dtype), pa.py_buffer(np.ascontiguousarray(numbers))
    return pa.Array.from_buffers(kind, len(numbers), [None, content])


def to_numpy(column: Column) -> np.ndarray:
    """The reverse of `from_numpy`, for a column without nulls. The result is read-only."""
    if column.type == pa.bool_():  # Arrow packs them in bits
        return to_numpy(column.cast(pa.uint8())).view(bool)
    return np.from_dlpack(contiguous(column))


def take(column: np.ndarray | pa.Array, rows: np.ndarray) -> pa.Array:
    """Some ids of a column. NumPy takes a few integers ten times faster than Arrow does."""
    return (
        from_numpy(column[rows])
        if isinstance(column, np.ndarray)
        else column.take(from_numpy(rows))
    )


def _spelled(one: Any) -> str | None:
    if isinstance(one, float | np.floating):
        return None if np.isnan(one) else str(int(one) if one.is_integer() else one)
    require(isinstance(one, str) or not isinstance(one, Iterable), f"{one!r:.40} is not an id.")
    return None if one is None else str(one)


def require_ids(ids: Any) -> pa.Array:
    """`as_column`, for ids of which none may be missing."""
    column = as_column(ids)
    require(column.type != pa.bool_(), "Ids cannot be a mask of booleans. Give the ids themselves.")
    exact = pa.types.is_integer(column.type) or column.type == _TEXT
    missing = column.null_count if exact else column.is_null(nan_is_null=True).true_count
    require(not missing, "An id is missing: it is None or NaN.")
    return column


def contiguous(column: Column) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def ordinary(column: Column) -> pa.Array:
    """One array, without the dictionaries and views that many of Arrow's functions refuse."""
    if isinstance(column, pa.ChunkedArray):
        return contiguous(
            pa.chunked_array(map(ordinary, column.chunks or [pa.nulls(0, column.type)]))
        )
    if pa.types.is_dictionary(column.type):
        return ordinary(column.dictionary).take(column.indices)
    return column.cast(_TEXT) if column.type in (pa.string(), pa.string_view()) else column


def plain(column: Column) -> pa.Array:
    """A column of ids as integers or as text."""
    array = ordinary(column)
    if pa.types.is_integer(array.type) or array.type == _TEXT:
        return array
    if isinstance(array.type, pa.UuidType):
        return pa.array([one and str(one) for one in array.to_pylist()], pa.large_string())
    try:
        if _may_overflow(array.type):
            return array.cast(pa.decimal128(38, 0)).cast(_TEXT)
        # pandas turns a column of integers into floats when one is missing.
        if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
            return array.cast(pa.int64())
        return array.cast(pa.large_string())
    except pa.ArrowException as error:
        raise GrabiError(f"Ids must be whole numbers or text, not {array.type}: {error}") from None


def as_text(column: Column) -> pa.LargeStringArray:
    array = plain(column)
    return array if array.type == _TEXT else array.cast(pa.large_string())


def encoded(column: Column) -> tuple[pa.LargeStringArray, np.ndarray | None]:
    """Ids as text. Many integers are written once each, and come with their places there."""
    array = plain(column)
    if not pa.types.is_integer(array.type):
        return array, None
    if len(array) < _FEW:
        return as_text(array), None
    numbers = to_numpy(array)
    low, high = int(numbers.min()), int(numbers.max())
    if high - low < min(64 * len(numbers), 2**31 - 1):  # a bitmap is quicker than a hash table
        places = np.subtract(numbers, numbers.min(), dtype=np.int32, casting="unsafe")
        found = distinct(places, high - low + 1).astype(numbers.dtype) + numbers.min()
        return as_text(from_numpy(found)), places
    codes = array.dictionary_encode()
    return as_text(codes.dictionary), to_numpy(codes.indices).copy()


def _may_overflow(kind: pa.DataType) -> bool:
    return pa.types.is_decimal(kind) and kind.precision - kind.scale > 18


def type_of(column: Column) -> str:
    if _may_overflow(column.type):
        return UNTYPED
    kind = plain(column.slice(0, 0)).type
    if pa.types.is_integer(kind):
        return "uint64" if kind == pa.uint64() else "int64"
    return "string"


def types_that_keep(ids: pa.LargeStringArray) -> list[str]:
    """The types in which every one of `ids` would come back as it was written."""

    def keeps(kind: str) -> bool:
        try:
            ids[:16].cast(kind)  # Arrow words an error for every id before it gives up
            return not pc.any(pc.not_equal(as_text(ids.cast(kind)), ids)).as_py()
        except pa.ArrowInvalid:
            return False

    return [*filter(keeps, ("int64", "uint64")), "string"]


def buffers(ids: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and bytes of Arrow strings, without a copy."""
    _, offsets, text = ids.buffers()
    # Read-only, so that numba sees one type whoever owns the memory.
    starts = np.frombuffer(memoryview(offsets or bytes(8)).toreadonly(), np.int64)
    content = np.frombuffer(memoryview(text or b"").toreadonly(), np.uint8)
    return starts[ids.offset : ids.offset + len(ids) + 1], content
