"""Hashes of ids, which give splits, batches and initial values that no layout changes.

A vertex's *key* is a fixed 64-bit hash of its id's UTF-8 text. A *salt* is derived from the seed
for one purpose, so that the split, the cut and the initial values are independent of each other.
"""

import hashlib
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from grabi.data.ids import buffers
from grabi.native import threads
from grabi.native.jit import inline, jit

if TYPE_CHECKING:
    from grabi.data.edges import Edges

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def salt(seed: int, purpose: str) -> np.uint64:
    digest = hashlib.sha256(f"{purpose} {seed}".encode()).digest()
    return np.uint64(int.from_bytes(digest[:8], "little"))


@inline
def mix(word: np.uint64) -> np.uint64:
    """Apply SplitMix64's finalizer, a bijection in which each input bit affects all outputs."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def unit(word: np.uint64) -> np.float64:
    """Convert a hash to a number in [0, 1)."""
    return np.float64(np.int64(word >> np.uint64(11))) * 2.0**-53


@inline
def packed(text: np.ndarray, start: int, stop: int) -> np.uint64:
    """Pack up to 8 bytes into one word."""
    word = np.uint64(0)
    for position in range(start, stop):
        word = (word << np.uint64(8)) | np.uint64(text[np.uint64(position)])
    return word


@inline
def text_key(text: np.ndarray, start: int, stop: int) -> np.uint64:
    key = np.uint64(stop - start) * GOLDEN
    for position in range(start, stop, 8):
        key = mix(key ^ packed(text, position, min(position + 8, stop)))
    return key


def keys_of(ids: pa.LargeStringArray) -> np.ndarray:
    return _keys_of(*buffers(ids))


def uniform(keys: np.ndarray, salt: np.uint64) -> np.ndarray:
    """Return a pseudo-random number in [0, 1) for each key."""
    return uniform_rows(keys, salt, range(1))[:, 0]


def bucket(keys: np.ndarray, salt: np.uint64, buckets: int) -> np.ndarray:
    """Return a pseudo-random integer below `buckets` for each key."""
    return (uniform(keys, salt) * buckets).astype(np.int16)


def uniform_rows(
    keys: np.ndarray, salt: np.uint64, columns: range, dtype: type | np.dtype = np.float64
) -> np.ndarray:
    """Return a row of pseudo-random numbers in [0, 1) for each key.

    An entry depends only on its key, `salt` and column, so any range of columns can be drawn alone.
    """
    out: np.ndarray = np.empty((len(keys), len(columns)), dtype)
    threads.each(
        lambda span: _fill_rows(keys[span], salt, columns.start, out[span]),
        threads.spans(len(keys)),
    )
    return out


def uniform_pairs(
    user_keys: np.ndarray,
    item_keys: np.ndarray,
    users: np.ndarray,
    items: np.ndarray,
    salt: np.uint64,
) -> np.ndarray:
    """Return a pseudo-random float32 in [0, 1) for each edge, from the keys of its two ends."""
    out = np.empty(len(users), np.float32)
    threads.each(
        lambda span: _fill_pairs(user_keys, item_keys, users[span], items[span], salt, out[span]),
        threads.spans(len(users), 1 << 18),
    )
    return out


def digest(user_keys: np.ndarray, item_keys: np.ndarray, edges: "Edges") -> int:
    """Return a checksum of the edges' ids, values, weights and targets, whatever their order."""
    columns = [np.empty(0, np.float32) if edges.values is None else edges.floats]
    columns += [one.astype(np.float32) for one in (edges.weights, edges.targets) if one is not None]
    return sum(
        (2 * n + 1)
        * int(_digest(user_keys, item_keys, edges.users, edges.items, c.view(np.uint32)))
        for n, c in enumerate(columns)
    )


@jit
def _digest(
    user_keys: np.ndarray,
    item_keys: np.ndarray,
    users: np.ndarray,
    items: np.ndarray,
    bits: np.ndarray,
) -> np.uint64:
    total = np.uint64(0)
    for edge in range(len(users)):
        pair = mix(user_keys[np.uint32(users[edge])]) + item_keys[np.uint32(items[edge])]
        total += mix(pair ^ np.uint64(bits[edge] if len(bits) else 0))
    return total


@jit
def _keys_of(offsets: np.ndarray, text: np.ndarray) -> np.ndarray:
    keys = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(keys)):
        keys[row] = text_key(text, offsets[row], offsets[row + 1])
    return keys


@jit
def _fill_rows(keys: np.ndarray, salt: np.uint64, first: int, out: np.ndarray) -> None:
    for row in range(len(keys)):
        stream = mix(keys[row] ^ salt)
        for column in range(out.shape[1]):
            out[row, column] = unit(mix(stream + np.uint64(first + column) * GOLDEN))


@jit
def _fill_pairs(
    user_keys: np.ndarray,
    item_keys: np.ndarray,
    users: np.ndarray,
    items: np.ndarray,
    salt: np.uint64,
    out: np.ndarray,
) -> None:
    for edge in range(len(out)):
        word = mix(mix(user_keys[users[edge]] ^ salt) + item_keys[items[edge]])
        out[edge] = np.int32(word >> np.uint64(40)) * 2.0**-24  # 24 bits never round up to 1
