"""Convert ids between the types that users give and the text that grabi identifies them by.

Two ids are equal if their UTF-8 text is. Integers are written in plain decimal, so 196 equals
"196", but "007" does not equal 7. `spellings` has the other ways to write one id.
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
from grabi.native.jit import jit

Column: TypeAlias = pa.Array | pa.ChunkedArray
#: Ids as text, or as an array of int64.
Ids: TypeAlias = pa.LargeStringArray | np.ndarray

# The id type of text files. Their ids are returned as integers if that changes none of them.
UNTYPED = "untyped"
_TEXT, _SHORT_TEXT, _INTEGER = pa.large_string(), pa.string(), pa.int64()
_OTHER_TEXT = _SHORT_TEXT, pa.string_view()
_arrow_type = functools.cache(pa.from_numpy_dtype)
_FEW = 256  # below this many integers, formatting all is faster than deduplicating them first


def as_column(ids: Any) -> pa.Array:
    """Convert one Python id, or any sequence of them, to an Arrow array."""
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return contiguous(ids)
    if integers := _integers(ids):
        return pa.Array.from_buffers(_INTEGER, len(integers), [None, pa.py_buffer(integers)])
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
        return pa.array([_id_to_text(one) for one in ids], pa.large_string())


def _plain_column(ids: Any) -> pa.Array | None:
    """Convert plain numbers or strings, or return None. `pyarrow.array` would import pandas."""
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
    """Convert one Python id, or any sequence of them, to text. Raise if an id is missing."""
    return as_text(require_ids(ids))


def listed(ids: Any) -> Ids:
    """Convert one Python id, or any sequence of them. Integers stay so, and are found sooner."""
    if integers := _integers([ids] if isinstance(ids, int | np.integer) else ids):
        return np.frombuffer(integers, np.int64)
    column = require_ids(ids)
    return to_numpy(column) if column.type == pa.int64() else as_text(column)


def _integers(ids: Any) -> packed | None:
    """Pack a list of integers, or return None if it is anything else."""
    if type(ids) is not list or not ids or type(ids[0]) is bool:
        return None
    try:
        return packed("q", ids)
    except (TypeError, OverflowError):
        return None


def from_numpy(numbers: np.ndarray) -> pa.Array:
    """Wrap a NumPy array of numbers as an Arrow array, quickly and without importing pandas."""
    content = pa.py_buffer(np.ascontiguousarray(numbers))
    return pa.Array.from_buffers(_arrow_type(numbers.dtype), len(numbers), [None, content])


def to_numpy(column: Column) -> np.ndarray:
    """Convert an Arrow column without nulls to a read-only NumPy array."""
    if column.type == pa.bool_():  # Arrow packs them in bits
        return to_numpy(column.cast(pa.uint8())).view(bool)
    return np.from_dlpack(contiguous(column))


def take_text(offsets: np.ndarray, text: np.ndarray, rows: np.ndarray) -> pa.Array:
    """Return some rows of the strings in these `buffers`. For a few rows, Arrow is much slower."""
    starts, content = _gather_text(offsets, text, rows)
    kind, starts = (_TEXT, starts) if len(content) >= 2**31 else (_SHORT_TEXT, starts.astype("i4"))
    return pa.Array.from_buffers(kind, len(rows), [None, *map(pa.py_buffer, (starts, content))])


@jit
def _gather_text(
    offsets: np.ndarray, text: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    starts = np.zeros(len(rows) + 1, np.int64)
    for place, row in enumerate(rows):
        starts[place + 1] = starts[place] + offsets[row + 1] - offsets[row]
    content = np.empty(starts[-1], np.uint8)
    for place, row in enumerate(rows):
        for byte in range(starts[place + 1] - starts[place]):
            content[np.uint64(starts[place] + byte)] = text[np.uint64(offsets[row] + byte)]
    return starts, content


def distinct_text(ids: pa.LargeStringArray) -> tuple[pa.LargeStringArray, np.ndarray]:
    """Return the distinct ids, and each id's place among them."""
    if len(ids) == 1:
        return ids, np.zeros(1, np.int32)
    coded = ids.dictionary_encode()
    return coded.dictionary, to_numpy(coded.indices)


def _id_to_text(one: Any) -> str | None:
    if isinstance(one, float | np.floating):
        _require_exact(one, np.asarray(one).dtype)
        return None if np.isnan(one) else str(int(one) if one.is_integer() else one)
    require(isinstance(one, str) or not isinstance(one, Iterable), f"{one!r:.40} is not an id.")
    return None if one is None else str(one)


def _require_exact(number: Any, kind: np.dtype) -> None:
    """Refuse a float that is too large to tell neighbouring whole numbers apart."""
    bits = np.finfo(kind).nmant + 1
    require(
        not abs(number) >= 2**bits,
        f"The id {number:.0f} is a {kind}, which rounds whole numbers from 2**{bits} on, so "
        "several ids may have become one. Give the ids as integers or as text.",
    )


def require_ids(ids: Any) -> pa.Array:
    """Convert ids as `as_column` does, and raise if they are booleans or any is missing."""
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
    """Convert a column to one plain array. Many Arrow functions reject dictionaries and views."""
    if isinstance(column, pa.ChunkedArray):
        chunks = [*map(ordinary, column.chunks or [pa.nulls(0, column.type)])]
        return chunks[0] if len(chunks) == 1 else pa.chunked_array(chunks).combine_chunks()
    if pa.types.is_dictionary(column.type):
        return ordinary(column.dictionary).take(column.indices)
    return column.cast(_TEXT) if column.type in _OTHER_TEXT else column


def plain(column: Column) -> pa.Array:
    """Convert a column of ids to integers or to text."""
    array = ordinary(column)
    if pa.types.is_integer(array.type) or array.type == _TEXT:
        return array
    if isinstance(array.type, pa.UuidType):
        return pa.array([one and str(one) for one in array.to_pylist()], pa.large_string())
    if pa.types.is_floating(array.type) and array.null_count < len(array):
        numbers = to_numpy(array.drop_null())
        _require_exact(float(np.abs(numbers).max()), numbers.dtype)
    try:
        if _may_overflow(array.type):
            return array.cast(pa.decimal128(38, 0)).cast(_TEXT)
        # pandas turns a column of integers into floats when one is missing.
        if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
            return array.cast(pa.int64())
        return array.cast(pa.large_string())
    except pa.ArrowException as error:
        raise GrabiError(f"Ids must be whole numbers or text, not {array.type}: {error}") from None


def as_text(column: Column | np.ndarray) -> pa.LargeStringArray:
    array = from_numpy(column) if isinstance(column, np.ndarray) else plain(column)
    return array if array.type == _TEXT else array.cast(pa.large_string())


def encoded(column: Column) -> tuple[pa.LargeStringArray, np.ndarray | None]:
    """Dictionary-encode a long column of integer ids, as (distinct ids as text, indices).

    For a short column, or one of text, return (all ids as text, None).
    """
    array = plain(column)
    if not pa.types.is_integer(array.type):
        return array, None
    if len(array) < _FEW:
        return as_text(array), None
    numbers = to_numpy(array)
    low, high = int(numbers.min()), int(numbers.max())
    if high - low < min(64 * len(numbers), 2**31 - 1):  # a bitmap is quicker than a hash table
        indices = np.subtract(numbers, numbers.min(), dtype=np.int32, casting="unsafe")
        found = distinct(indices, high - low + 1).astype(numbers.dtype) + numbers.min()
        return as_text(from_numpy(found)), indices
    codes = array.dictionary_encode()
    return as_text(codes.dictionary), to_numpy(codes.indices).copy()


def _may_overflow(kind: pa.DataType) -> bool:
    return pa.types.is_decimal(kind) and kind.precision - kind.scale > 18


def type_of(column: Column) -> str:
    """Return the name of the type in which a column's ids are given back to the user."""
    if _may_overflow(column.type):
        return UNTYPED
    kind = plain(column.slice(0, 0)).type
    if pa.types.is_integer(kind):
        return "uint64" if kind == pa.uint64() else "int64"
    return "string"


def types_that_keep(ids: pa.LargeStringArray) -> list[str]:
    """Return the types that all `ids` can be cast to and back from without change."""

    def keeps(kind: str) -> bool:
        try:
            ids[:16].cast(kind)  # fail early: Arrow builds an error for every bad id
            return not pc.any(pc.not_equal(as_text(ids.cast(kind)), ids)).as_py()
        except pa.ArrowInvalid:
            return False

    return [*filter(keeps, ("int64", "uint64")), "string"]


def buffers(ids: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and bytes of Arrow strings, without a copy."""
    _, offsets, text = ids.buffers()
    # Read-only, so that numba sees one type whoever owns the memory.
    starts = np.frombuffer(memoryview(offsets or bytes(8)).toreadonly(), np.int64)
    content = np.frombuffer(memoryview(text or b"").toreadonly(), np.uint8)
    return starts[ids.offset : ids.offset + len(ids) + 1], content
