"""Linear-time primitives for arrays with one entry per edge.

A *run* is a stretch of consecutive entries that belong together. As in a CSR matrix, run r is
`starts[r]:starts[r + 1]`.
"""

import numpy as np

from grabi.native import threads
from grabi.native.grouping import Grouping, add_counts
from grabi.native.jit import inline, jit, kernel


def offsets(labels: np.ndarray, count: int) -> np.ndarray:
    """Return the offset of each label's run in the sorted `labels`, and then the total length."""
    starts = np.zeros(count + 1, np.int64)
    add_counts(labels, starts[1:])
    return starts.cumsum(out=starts)


def grouped(column: np.ndarray, labels: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return `column`, stably grouped by `labels`. The run of label l begins at `starts[l]`."""
    return Grouping(labels, len(starts), starts)(column)


def order_by(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a stable argsort of labels below `count`, and their `offsets`."""
    by_label = Grouping(labels, count)
    positions = np.arange(len(labels), dtype=np.int32 if len(labels) < 2**31 else np.int64)
    return by_label(positions), by_label.starts


def take(table: np.ndarray, indices: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return `table[indices]`, using all threads and without NumPy's 64-bit copy of the indices."""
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


@inline
def lowest_bit(word: np.uint64) -> np.int64:
    """Return the index of the lowest set bit."""
    return popcount(~word & (word - np.uint64(1)))


@kernel
def _gather(table: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    for position in range(len(indices)):
        out[position] = table[np.uint64(indices[position])]


@jit
def distinct(numbers: np.ndarray, count: int) -> np.ndarray:
    """Return the sorted distinct `numbers`, and overwrite each number with its index among them.

    All numbers must be below `count`. The work space is a bitmap, so that no rank needs an array
    entry for every vertex.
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


@jit
def count_in_runs(
    starts: np.ndarray, labels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Count the labels in each run. Return the sorted arrays (run, label, occurrences)."""
    capacity = 0
    for run in range(len(starts) - 1):
        capacity += min(starts[run + 1] - starts[run], count)
    runs = np.empty(capacity, np.int32)
    found = np.empty(capacity, np.int16)
    occurrences = np.empty(capacity, np.int32)
    counts, present = np.zeros(count, np.int32), np.zeros(count // 64 + 1, np.uint64)
    length, one = 0, np.uint64(1)
    for run in range(len(starts) - 1):
        for position in range(starts[run], starts[run + 1]):
            label = np.uint16(labels[np.uint64(position)])
            counts[label] += 1
            present[label >> 6] |= one << np.uint64(label & 63)
        for word in range(len(present)):
            while present[word]:
                first = 64 * word + lowest_bit(present[word])
                runs[length], found[length], occurrences[length] = run, first, counts[first]
                counts[first], present[word] = 0, present[word] & (present[word] - one)
                length += 1
    return runs[:length], found[:length], occurrences[:length]


@jit
def best_of_runs(rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the position of the highest score for each value of the sorted `rows`.

    The first position wins a tie.
    """
    best = np.full(rows[-1] + 1 if len(rows) else 0, -1)
    for position, row in enumerate(rows):
        if best[row] < 0 or scores[position] > scores[best[row]]:
            best[row] = position
    return best


@jit
def find_in_runs(
    starts: np.ndarray, entries: np.ndarray, runs: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return the position of each `wanted[q]` in the sorted run `runs[q]` of `entries`.

    The result is −1 if the entry is absent or the run is −1.
    """
    found = np.full(len(runs), -1)
    for query, run in enumerate(runs):
        low, length = (starts[run], starts[run + 1] - starts[run]) if run >= 0 else (0, 0)
        while length > 1:
            half = length // 2
            low += half * (entries[np.uint64(low + half)] <= wanted[query])
            length -= half
        if length and entries[low] == wanted[query]:
            found[query] = low
    return found


@jit
def next_places(labels: np.ndarray, cursors: np.ndarray) -> np.ndarray:
    """Return an output position for each entry: its label's cursor, which is then incremented."""
    places = np.empty(len(labels), np.int64)
    for position, label in enumerate(labels):
        places[position] = cursors[label]
        cursors[label] += 1
    return places
