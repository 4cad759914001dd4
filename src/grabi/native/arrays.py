"""Linear-time building blocks for arrays with one entry per edge."""

import numpy as np

from grabi.native import threads
from grabi.native.grouping import Grouping, add_counts
from grabi.native.jit import inline, jit, kernel


def offsets(labels: np.ndarray, count: int) -> np.ndarray:
    """Where each label's run would start if `labels` were sorted, and where the last would end."""
    starts = np.zeros(count + 1, np.int64)
    add_counts(labels, starts[1:])
    return starts.cumsum(out=starts)


def grouped(column: np.ndarray, labels: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`column`, stably grouped by `labels`, with the run of label l from `starts[l]` on."""
    return Grouping(labels, len(starts), starts)(column)


def order_by(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable argsort of labels below `count`, and their `offsets`."""
    by_label = Grouping(labels, count)
    positions = np.arange(len(labels), dtype=np.int32 if len(labels) < 2**31 else np.int64)
    return by_label(positions), by_label.starts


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


@inline
def lowest_bit(word: np.uint64) -> np.int64:
    return popcount(~word & (word - np.uint64(1)))


@kernel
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


@jit
def count_in_runs(
    starts: np.ndarray, labels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(run, label, how often), sorted, for the labels that occur in each run."""
    most = 0
    for run in range(len(starts) - 1):
        most += min(starts[run + 1] - starts[run], count)
    runs = np.empty(most, np.int32)
    found = np.empty(most, np.int16)
    times = np.empty(most, np.int32)
    tally, present = np.zeros(count, np.int32), np.zeros(count // 64 + 1, np.uint64)
    length, one = 0, np.uint64(1)
    for run in range(len(starts) - 1):
        for position in range(starts[run], starts[run + 1]):
            label = np.uint16(labels[np.uint64(position)])
            tally[label] += 1
            present[label >> 6] |= one << np.uint64(label & 63)
        for word in range(len(present)):
            while present[word]:
                first = 64 * word + lowest_bit(present[word])
                runs[length], found[length], times[length] = run, first, tally[first]
                tally[first], present[word] = 0, present[word] & (present[word] - one)
                length += 1
    return runs[:length], found[:length], times[:length]


@jit
def best_of_runs(rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The position of the first highest score for each of the sorted `rows`."""
    best = np.full(rows[-1] + 1 if len(rows) else 0, -1)
    for position, row in enumerate(rows):
        if best[row] < 0 or scores[position] > scores[best[row]]:
            best[row] = position
    return best


@jit
def find_in_runs(
    starts: np.ndarray, entries: np.ndarray, runs: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Where each wanted entry stands in its sorted run, or −1. So does a run of −1."""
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
    """A place for each entry, from its label's cursor, which then moves on."""
    places = np.empty(len(labels), np.int64)
    for position, label in enumerate(labels):
        places[position] = cursors[label]
        cursors[label] += 1
    return places
