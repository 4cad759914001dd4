"""Linear-time building blocks for arrays with one entry per edge."""

import numpy as np

from grabi.partition import threads
from grabi.partition.jit import inline, jit


@jit
def offsets(labels: np.ndarray, count: int) -> np.ndarray:
    """Where each label's run would start if `labels` were sorted, and where the last would end."""
    starts = np.zeros(count + 1, np.int64)
    for label in labels:
        starts[np.uint32(label + 1)] += 1
    return np.cumsum(starts)


def grouped(column: np.ndarray, labels: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`column`, stably sorted by `labels`, whose `offsets` are `starts`."""
    out = np.empty(len(column), column.dtype)
    _scatter(column, labels, starts.copy(), out)
    return out


def order_by(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable argsort of labels below `count`, and their `offsets`."""
    starts = offsets(labels, count)
    positions = np.arange(len(labels), dtype=np.int32 if len(labels) < 2**31 else np.int64)
    return grouped(positions, labels, starts), starts


def take(table: np.ndarray, indices: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """`table[indices]`, on all threads and without NumPy's 64-bit copy of the indices."""
    result = np.empty(len(indices), table.dtype) if out is None else out
    spans = threads.spans(len(indices), 1 << 18)
    threads.each(lambda span: _gather(table, indices[span], result[span]), spans)
    return result


@inline
def popcount(word: np.uint64) -> np.int64:
    # LLVM recognizes this sequence and emits one instruction.
    pairs = np.uint64(0x3333333333333333)
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@jit
def _scatter(column: np.ndarray, labels: np.ndarray, cursors: np.ndarray, out: np.ndarray) -> None:
    for position in range(len(column)):
        label = np.uint32(labels[position])  # unsigned indices skip numba's wrap-round test
        out[np.uint64(cursors[label])] = column[position]
        cursors[label] += 1


@jit
def _gather(table: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    for position in range(len(indices)):
        out[position] = table[np.uint64(indices[position])]


@jit
def distinct(numbers: np.ndarray, count: int) -> np.ndarray:
    """The sorted distinct `numbers`, all below `count`. Each is replaced by its place among them.

    The work space is a bitmap, so that no rank needs an array entry for every vertex.
    """
    one = np.uint64(1)
    bitmap = np.zeros(count // 64 + 1, np.uint64)
    for number in numbers:
        bitmap[np.uint32(number >> 6)] |= one << np.uint64(number & 63)
    before = np.zeros(len(bitmap) + 1, np.int32)
    for word in range(len(bitmap)):
        before[word + 1] = before[word] + popcount(bitmap[word])
    if before[-1] == count:
        return np.arange(count).astype(np.int32)
    found = np.empty(before[-1], np.int32)
    for position, number in enumerate(numbers):
        lower = bitmap[number >> 6] & ((one << np.uint64(number & 63)) - one)
        numbers[position] = before[number >> 6] + popcount(lower)
        found[numbers[position]] = number
    return found
