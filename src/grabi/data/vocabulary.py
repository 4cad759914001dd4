"""Assign consecutive local codes to the ids that one rank reads."""

import numpy as np
import pyarrow as pa
from numpy import uint64

from grabi.data import ids
from grabi.data.hashing import GOLDEN, mix
from grabi.native import arrays, threads
from grabi.native.jit import inline, kernel
from grabi.native.row_vectors import prefetch, upcoming
from grabi.native.words import word_at

_LONG = uint64(0xFF << 56)
_SLOT = np.dtype([("word", uint64), ("code", np.int64)])
_AHEAD = 16  # the prefetch distance, in ids
_ENTRIES_PER_ID = 16  # bounds the size of the table that small integers index directly


class Vocabulary:
    """An open-addressing hash table from id to code, which lasts from batch to batch.

    All threads look ids up, and one thread then adds the few that are new. Small integers index an
    array instead.
    """

    def __init__(self) -> None:
        self._size = self._read = 0
        self._slots = np.zeros(1 << 10, _SLOT)
        self._offsets = np.zeros(len(self._slots) // 4 + 1, np.int64)
        self._text = np.empty(1 << 12, np.uint8)
        self._by_integer = np.zeros(0, np.int32)  # each code plus 1, so that 0 is none

    def encode(self, column: ids.Column) -> np.ndarray:
        """Return the code of each id, adding those that are new."""
        column, self._read = ids.plain(column), self._read + len(column)
        if pa.types.is_integer(column.type) and self._reserve_integers(
            numbers := ids.to_numpy(column)
        ):
            codes = arrays.take(self._by_integer, numbers)
            if len(new := np.flatnonzero(codes == 0)):
                codes[new] = self._encode_hashed(ids.from_numpy(numbers[new])) + 1
                self._by_integer[numbers[new]] = codes[new]
            return np.subtract(codes, 1, out=codes)
        return self._encode_hashed(column)

    def ids(self) -> pa.LargeStringArray:
        """Return the ids seen so far, in the order of their codes."""
        offsets, text = pa.py_buffer(self._offsets), pa.py_buffer(self._text)
        return pa.LargeStringArray.from_buffers(self._size, offsets, text)

    def _reserve_integers(self, numbers: np.ndarray) -> bool:
        """Grow the array of small integers to cover `numbers`, or return False if it cannot."""
        high, most = (
            int(numbers.max(initial=0)),
            min(self._read, _ENTRIES_PER_ID * self._size + (1 << 20)),
        )
        if high >= most or numbers.min(initial=0) < 0:
            return False
        if high >= len(self._by_integer):
            self._by_integer = np.pad(self._by_integer, (0, 2 * high + 1 - len(self._by_integer)))
        return True

    def _encode_hashed(self, column: pa.Array) -> np.ndarray:
        text, indices = ids.encoded(column)
        offsets, data = ids.buffers(text)
        words, codes = np.empty(len(text), uint64), np.empty(len(text), np.int32)

        def look_up(span: slice) -> None:
            bounds = offsets[span.start : span.stop + 1]
            _look_up(self._table, bounds, data, words[span], codes[span])

        threads.each(look_up, threads.spans(len(text)))
        new = np.flatnonzero(codes < 0)
        while len(new):
            done, self._size = _add(self._table, self._size, offsets, data, words, new, codes)
            if len(new := new[done:]):
                self._grow()
        return codes if indices is None else arrays.take(codes, indices)

    @property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._slots, self._offsets, self._text

    def _grow(self) -> None:
        if self._size + 1 < len(self._offsets):
            self._text = np.resize(self._text, 2 * len(self._text))
        else:
            self._offsets = np.resize(self._offsets, 2 * self._size + 1)
            old, self._slots = self._slots, np.zeros(2 * len(self._slots), _SLOT)
            _rehash(old, self._slots)


@inline
def _load_bytes(text: np.ndarray, at: int, stop: int) -> uint64:
    """Load the 1 to 8 bytes from `at` on that come before `stop`, as a word."""
    return word_at(text, at) & (~uint64(0) >> uint64(64 - 8 * min(8, stop - at)))


@inline
def _fingerprint(text: np.ndarray, start: int, stop: int) -> uint64:
    """Return an id's nonzero word: its bytes and length if under 8 bytes, or else its hash."""
    if stop - start < 8:
        return (_load_bytes(text, start, stop) if stop > start else uint64(0)) | uint64(
            (stop - start + 1) << 56
        )
    word = uint64(stop - start)
    for at in range(start, stop, 8):
        word = mix(word ^ _load_bytes(text, at, stop))
    return word | _LONG


@inline
def _first_slot(word: uint64, slots: int) -> np.int64:
    return np.int64(((word ^ (word >> uint64(29))) * GOLDEN) >> uint64(30)) & (slots - 1)


@inline
def _slot_of(table: tuple, word: uint64, text: np.ndarray, start: int, stop: int) -> uint64:
    """Return the slot that holds an id, or the empty one where it belongs."""
    slots, offsets, known = table
    slot = uint64(_first_slot(word, len(slots)))
    while slots[slot].word:
        same = slots[slot].word == word
        if same and word >= _LONG:
            code = uint64(slots[slot].code)
            first, last = offsets[code], offsets[code + uint64(1)]
            same = last - first == stop - start
            for step in range(0, stop - start if same else 0, 8):
                same &= _load_bytes(known, first + step, last) == _load_bytes(
                    text, start + step, stop
                )
        if same:
            break
        slot = (slot + uint64(1)) & uint64(len(slots) - 1)
    return slot


@kernel
def _look_up(
    table: tuple, offsets: np.ndarray, text: np.ndarray, words: np.ndarray, codes: np.ndarray
) -> None:
    """Fill in each id's word, and its code or −1."""
    slots = table[0]
    for row in range(len(words)):
        words[row] = _fingerprint(text, offsets[row], offsets[uint64(row + 1)])
    for row in range(len(words)):
        prefetch(slots, _first_slot(upcoming(words, row, _AHEAD), len(slots)))
        slot = _slot_of(table, words[row], text, offsets[row], offsets[uint64(row + 1)])
        codes[row] = slots[slot].code if slots[slot].word else -1


@kernel
def _add(
    table: tuple,
    size: int,
    offsets: np.ndarray,
    text: np.ndarray,
    words: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
) -> tuple[int, int]:
    """Fill in the codes of `rows` until the table needs to grow. Returns (rows done, size)."""
    slots, known_offsets, known = table
    for done, row in enumerate(rows):
        start, stop, end = offsets[row], offsets[row + 1], known_offsets[size]
        slot = _slot_of(table, words[row], text, start, stop)
        if not slots[slot].word:
            if size + 1 == len(known_offsets) or end + stop - start > len(known):
                return done, size
            for byte in range(stop - start):
                known[end + byte] = text[start + byte]
            known_offsets[size + 1] = end + stop - start
            slots[slot].word, slots[slot].code = words[row], size
            size += 1
        codes[row] = slots[slot].code
    return len(rows), size


@kernel
def _rehash(old: np.ndarray, new: np.ndarray) -> None:
    for entry in old:
        if entry.word:
            slot = _first_slot(entry.word, len(new))
            while new[slot].word:
                slot = (slot + 1) & (len(new) - 1)
            new[slot] = entry
