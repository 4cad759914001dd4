"""Dense local codes for the ids that one rank meets while reading."""

import numpy as np
import pyarrow as pa

from grabi.data import ids
from grabi.data.hashing import GOLDEN, packed, text_key
from grabi.native.arrays import take
from grabi.native.jit import inline, jit

_LONG = np.uint64(0xFF << 56)
_SLOT = np.dtype([("word", np.uint64), ("code", np.int64)])


class Vocabulary:
    """An open-addressing hash table from id to code, which lasts from batch to batch."""

    def __init__(self) -> None:
        self._size = 0
        self._slots = np.zeros(1 << 10, _SLOT)
        self._offsets = np.zeros(len(self._slots) // 4 + 1, np.int64)
        self._text = np.empty(1 << 12, np.uint8)

    def encode(self, column: ids.Column) -> np.ndarray:
        text, places = ids.encoded(column)
        offsets, data = ids.buffers(text)
        codes = np.empty(len(text), np.int32)
        done = 0
        while True:
            state = self._slots, self._offsets, self._text, self._size
            done, self._size = _encode(*state, offsets, data, done, codes)
            if done == len(codes):
                return codes if places is None else take(codes, places)
            self._grow()

    def ids(self) -> pa.LargeStringArray:
        """The ids met so far, by code."""
        offsets, text = pa.py_buffer(self._offsets), pa.py_buffer(self._text)
        return pa.LargeStringArray.from_buffers(self._size, offsets, text)

    def _grow(self) -> None:
        if self._size + 1 < len(self._offsets):
            self._text = np.resize(self._text, 2 * len(self._text))
        else:
            self._offsets = np.resize(self._offsets, 2 * self._size + 1)
            self._slots = _rehashed(self._slots, np.zeros(2 * len(self._slots), _SLOT))


@inline
def _first_slot(word: np.uint64, slots: int) -> np.int64:
    return np.int64(((word ^ (word >> np.uint64(29))) * GOLDEN) >> np.uint64(30)) & (slots - 1)


@jit
def _encode(
    slots: np.ndarray,
    known_offsets: np.ndarray,
    known: np.ndarray,
    size: int,
    offsets: np.ndarray,
    text: np.ndarray,
    first: int,
    codes: np.ndarray,
) -> tuple[int, int]:
    """Fill `codes` from row `first` until the table needs to grow. Returns (next row, size)."""
    for row in range(first, len(codes)):
        start, length = offsets[row], offsets[row + 1] - offsets[row]
        # A short id fits in its word, beside its length, and needs no comparison of bytes.
        if length < 8:
            word = packed(text, start, start + length) | np.uint64((length + 1) << 56)
        else:
            word = text_key(text, start, start + length) | _LONG

        slot = _first_slot(word, len(slots))
        while slots[slot].word:
            if slots[slot].word == word:
                if length < 8:
                    break
                at = known_offsets[slots[slot].code]
                same = known_offsets[slots[slot].code + 1] - at == length
                for byte in range(length if same else 0):
                    same &= known[np.uint64(at + byte)] == text[np.uint64(start + byte)]
                if same:
                    break
            slot = (slot + 1) & (len(slots) - 1)
        else:
            end = known_offsets[size]
            if size + 1 == len(known_offsets) or end + length > len(known):
                return row, size
            for byte in range(length):
                known[end + byte] = text[start + byte]
            known_offsets[size + 1] = end + length
            slots[slot].word, slots[slot].code = word, size
            size += 1
        codes[row] = slots[slot].code
    return len(codes), size


@jit
def _rehashed(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    for entry in old:
        if entry.word:
            slot = _first_slot(entry.word, len(new))
            while new[slot].word:
                slot = (slot + 1) & (len(new) - 1)
            new[slot] = entry
    return new
