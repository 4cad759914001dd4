"""Parse the commonest large log in one pass: unquoted ASCII ids and plain decimal values.

This is two to three times as fast as Arrow's parser, and gives integer ids as numbers without
confusing `007` with `7`. Any other block is left to Arrow, and so is every error.
"""

import numpy as np
import pyarrow as pa
from numpy import uint64

from grabi.data import ids
from grabi.native.jit import inline, kernel
from grabi.native.words import POWERS_OF_TEN, digits_at

_ROLES = ("user", "item", "value")
_VALUE, _IGNORED = 2, 3
_MOST_DIGITS = 18
_NEWLINE, _RETURN, _MINUS, _POINT, _ZERO = b"\n\r-.0"
_ENDS_PLAIN = np.isin(np.arange(256), [*b'\n\r"\\'])
_IN_IDS = (np.arange(256) > 32) & (np.arange(256) < 127) & ~_ENDS_PLAIN
_HALF = 1 << 28  # half an ulp of a float32, in ulps of a float64


def plain_cells(
    text: bytes, separator: str, width: int, roles: dict[str, int]
) -> dict[str, pa.Array] | None:
    """Return the typed columns of a block, or None if any of its rows is not plain."""
    if not {"user", "item"} <= roles.keys() <= {*_ROLES} or separator in "-.0123456789":
        return None
    kinds = np.full(width, _IGNORED)
    kinds[[*roles.values()]] = [*map(_ROLES.index, roles)]
    content, max_rows = np.frombuffer(text, np.uint8), len(text) // (len(roles) + width) + 1
    numbers, values = np.empty((2, max_rows + 1), np.int64), np.empty(max_rows, np.float32)
    numbers[:, 0] = 0
    for capacity in (0, len(text)):  # as integers, or else as text
        letters = np.empty((2, capacity), np.uint8)
        if (rows := _parse(content, ord(separator), kinds, numbers, letters, values)) > 0:
            sides = [
                _strings(some[: rows + 1], chars)
                if capacity
                else ids.from_numpy(some[1 : rows + 1])
                for some, chars in zip(numbers, letters, strict=True)
            ]
            columns = dict(zip(_ROLES, (*sides, ids.from_numpy(values[:rows])), strict=True))
            return {role: columns[role] for role in roles}
    return None


def _strings(offsets: np.ndarray, letters: np.ndarray) -> pa.LargeStringArray:
    buffers = pa.py_buffer(offsets), pa.py_buffer(letters[: offsets[-1]])
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, *buffers)


@inline
def _byte(text: np.ndarray, at: int) -> int:
    return text[uint64(at)] if at < len(text) else _NEWLINE


@inline
def _copy_id(text: np.ndarray, at: int, separator: int, out: np.ndarray) -> int:
    """Copy the id that starts at `at`, and return its length."""
    for length in range(len(text) - at):
        byte = text[uint64(at + length)]
        if byte == separator or not _IN_IDS[byte]:
            return length
        out[length] = byte
    return max(0, len(text) - at)


@inline
def _decimal(text: np.ndarray, at: int) -> tuple[float, int]:
    """Return the value that starts at `at`, and its end. The end is −1 if it is not plain."""
    negative = _byte(text, at) == _MINUS
    number, length = digits_at(text, at + negative)
    at, decimals = at + negative + length, 0
    if _byte(text, at) == _POINT:
        fraction, decimals = digits_at(text, at + 1)
        number = number * POWERS_OF_TEN[min(decimals, _MOST_DIGITS)] + fraction
        at += 1 + decimals
    if not 0 < length + decimals <= _MOST_DIGITS:
        return 0.0, -1
    value = np.float64(np.int64(number) / np.int64(POWERS_OF_TEN[decimals]))
    if abs((value.view(np.int64) & (2 * _HALF - 1)) - _HALF) < 4:  # rounding twice could err
        return 0.0, -1
    return -value if negative else value, at


@kernel
def _parse(
    text: np.ndarray,
    separator: int,
    kinds: np.ndarray,
    numbers: np.ndarray,
    letters: np.ndarray,
    values: np.ndarray,
) -> int:
    """Fill the arrays, and return the number of rows, or −1 if a row is not plain.

    `numbers` gets each side's ids from index 1 on. If `letters` is not empty, it gets the text of
    the ids instead, and `numbers` gets content_of_side offsets.
    """
    at = row = 0
    while at < len(text):
        if row == len(values):
            return -1
        for column in range(len(kinds)):
            kind = kinds[column]
            if kind < _VALUE and letters.shape[1]:
                end = numbers[uint64(kind), uint64(row)]
                length = _copy_id(text, at, separator, letters[uint64(kind), end:])
                if not length:
                    return -1
                numbers[uint64(kind), uint64(row + 1)], at = end + length, at + length
            elif kind < _VALUE:
                number, length = digits_at(text, at)
                if not 0 < length <= _MOST_DIGITS or (length > 1 and _byte(text, at) == _ZERO):
                    return -1
                numbers[uint64(kind), uint64(row + 1)], at = number, at + length
            elif kind == _VALUE:
                values[uint64(row)], at = _decimal(text, at)
                if at < 0:
                    return -1
            else:
                while _byte(text, at) != separator and not _ENDS_PLAIN[_byte(text, at)]:
                    at += 1
            last = column + 1 == len(kinds)
            at += last and _byte(text, at) == _RETURN
            if _byte(text, at) != (_NEWLINE if last else separator):
                return -1
            at += 1
        row += 1
    return row
