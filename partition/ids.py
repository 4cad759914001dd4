"""Ids as users give them, and as the text that grabi knows them by.

An id *is* its UTF-8 text, with integers in plain decimal: 196 is "196", and "007" is not 7.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.partition.arrays import distinct
from grabi.partition.errors import GrabiError, require

Column: TypeAlias = pa.Array | pa.ChunkedArray

# Text files have no types: their ids come back as integers if that changes none of them.
UNTYPED = "untyped"


def as_column(ids: Any) -> pa.Array:
    """One id, or any sequence of them, from Python."""
    if isinstance(ids, str | bytes | int | float | np.generic):
        ids = [ids]
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return contiguous(ids)
    try:
        return contiguous(pa.array(ids))
    except (pa.ArrowException, OverflowError, TypeError) as error:
        if not isinstance(ids, Iterable):
            raise GrabiError(f"Expected ids, not {type(ids).__name__}.") from error
        return pa.array([None if one is None else str(one) for one in ids], pa.large_string())


def complete(ids: Any) -> pa.Array:
    """`as_column`, for ids of which none may be missing."""
    column = as_column(ids)
    require(not column.is_null(nan_is_null=True).true_count, "An id is missing: it is None or NaN.")
    return column


def contiguous(column: Column) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def plain(column: Column) -> pa.Array:
    """A column of ids as integers or as text."""
    array = contiguous(column)
    if pa.types.is_dictionary(array.type):
        return plain(array.dictionary).take(array.indices)
    if pa.types.is_integer(array.type):
        return array
    if isinstance(array.type, pa.UuidType):
        return pa.array([one and str(one) for one in array.to_pylist()], pa.large_string())
    try:
        # pandas turns a column of integers into floats when one is missing.
        if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
            return array.cast(pa.int64())
        return array.cast(pa.large_string())
    except pa.ArrowException as error:
        raise GrabiError(f"Ids must be whole numbers or text, not {array.type}: {error}") from None


def as_text(column: Column) -> pa.LargeStringArray:
    return plain(column).cast(pa.large_string())


def encoded(column: Column) -> tuple[pa.LargeStringArray, np.ndarray | None]:
    """Ids as text. Integers are written out once each, and come with their places in that text."""
    array = plain(column)
    if not pa.types.is_integer(array.type):
        return array, None
    numbers = array.to_numpy()
    low, high = (int(numbers.min()), int(numbers.max())) if len(numbers) else (0, 0)
    if high - low < min(64 * len(numbers), 2**31 - 1):  # a bitmap is quicker than a hash table
        places = np.subtract(numbers, numbers.min(), dtype=np.int32, casting="unsafe")
        found = distinct(places, high - low + 1).astype(numbers.dtype) + numbers.min()
        return as_text(pa.array(found)), places
    codes = array.dictionary_encode()
    return as_text(codes.dictionary), codes.indices.to_numpy().copy()


def type_of(column: Column) -> str:
    kind = plain(column.slice(0, 0)).type
    if pa.types.is_integer(kind):
        return "uint64" if kind == pa.uint64() else "int64"
    return "string"


def types_that_keep(ids: pa.LargeStringArray) -> list[str]:
    """The types in which every one of `ids` would come back as it was written."""

    def keeps(kind: str) -> bool:
        try:
            return not pc.any(pc.not_equal(as_text(ids.cast(kind)), ids)).as_py()
        except pa.ArrowInvalid:
            return False

    return [*filter(keeps, ("int64", "uint64")), "string"]
