"""A parallel, stable counting sort, and operations on the runs of equal labels that it yields."""

from collections.abc import Callable

import numpy as np

from grabi.native import threads
from grabi.native.jit import inline, kernel
from grabi.native.row_vectors import prefetch, upcoming

_LEAST_SPAN = 1 << 17  # the fewest entries that are worth handing to a thread
_AHEAD = 32  # the prefetch distance, in entries


class Grouping:
    """A counting sort by `labels`, all below `count`. Call it on a column to reorder the column.

    The run of label l begins at `starts[l]`, or at `firsts[l]` if that is given.
    """

    def __init__(self, labels: np.ndarray, count: int, firsts: np.ndarray | None = None) -> None:
        self._labels, self._spans = labels, _spans(len(labels), count)
        counts = _counts_by_span(labels, count, self._spans)
        self.starts = np.concatenate([[0], counts.sum(0).cumsum()])
        self._cursors = counts.cumsum(0) - counts + (self.starts[:-1] if firsts is None else firsts)

    def __call__(self, column: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(len(column), column.dtype) if out is None else out
        bits, out_bits = _bits(column), _bits(out)
        self._each(
            lambda span, cursors: _scatter(bits[span], self._labels[span], cursors, out_bits)
        )
        return out

    def rows(self, starts: np.ndarray) -> np.ndarray:
        """Reorder the column `rows_of(starts)` without building it first."""
        out = np.empty(len(self._labels), np.int32)

        def move(span: slice, cursors: np.ndarray) -> None:
            first, bounds = _runs_in_span(starts, span)
            _scatter_rows(first, bounds, self._labels[span], cursors, out)

        self._each(move)
        return out

    def _each(self, move: Callable[[slice, np.ndarray], None]) -> None:
        threads.each(
            lambda n: move(self._spans[n], self._cursors[n].copy()), range(len(self._spans))
        )


def add_counts(labels: np.ndarray, counts: np.ndarray) -> None:
    """Add `np.bincount(labels)` to `counts`, using all threads and without a 64-bit copy."""
    if len(labels) < 2 * _LEAST_SPAN:
        _count(labels, counts)
    else:
        counts += _counts_by_span(labels, len(counts), _spans(len(labels), len(counts))).sum(0)


def rows_of(starts: np.ndarray, span: slice = slice(None)) -> np.ndarray:
    """Return the run that each position in `span` belongs to, given where the runs start."""
    first, bounds = _runs_in_span(starts, span)
    return np.arange(first, first + len(bounds) - 1, dtype=np.int32).repeat(np.diff(bounds))


def kept_starts(starts: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return where the runs start after all entries that are not `kept` are removed."""
    lengths = np.zeros(len(starts), np.int64)
    threads.each(
        lambda rows: _count_kept(starts[rows.start : rows.stop + 1], kept, lengths[1:][rows]),
        threads.spans(len(starts) - 1),
    )
    return lengths.cumsum()


def compressed(column: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return `column[kept]`, using all threads."""
    spans = threads.spans(len(column), _LEAST_SPAN)
    if len(spans) == 1:
        return column[kept]
    stops = np.cumsum([0, *(np.count_nonzero(kept[span]) for span in spans)])
    out = np.empty(stops[-1], column.dtype)
    threads.each(
        lambda n: _compress(
            _bits(column)[spans[n]], kept[spans[n]], _bits(out)[slice(*stops[n : n + 2])]
        ),
        range(len(spans)),
    )
    return out


def _spans(length: int, count: int) -> list[slice]:
    """Split `length` entries among the threads.

    Each span needs a counter for every label, so more labels mean fewer spans.
    """
    pieces = max(1, min(threads.count(), length // max(_LEAST_SPAN, 4 * count)))
    return [slice(length * n // pieces, length * (n + 1) // pieces) for n in range(pieces)]


def _counts_by_span(labels: np.ndarray, count: int, spans: list[slice]) -> np.ndarray:
    counts = np.zeros((len(spans), count), np.int64)
    threads.each(lambda n: _count(labels[spans[n]], counts[n]), range(len(spans)))
    return counts


def _runs_in_span(starts: np.ndarray, span: slice) -> tuple[int, np.ndarray]:
    """Return the first run that overlaps `span`, and the runs' bounds relative to its start."""
    start, stop, _ = span.indices(int(starts[-1]))
    first = int(starts.searchsorted(start, "right")) - 1
    return first, starts[first : max(first, int(starts.searchsorted(stop))) + 1].clip(
        start, stop
    ) - start


def _bits(column: np.ndarray) -> np.ndarray:
    """View a column as unsigned integers, so that one kernel serves all dtypes of that size."""
    return column.view(f"u{column.itemsize}")


@kernel
def _count(labels: np.ndarray, counts: np.ndarray) -> None:
    for position in range(len(labels)):
        counts[np.uint32(labels[position])] += 1  # unsigned, to skip numba's negative-index check


@inline
def _next_position(
    labels: np.ndarray, position: int, cursors: np.ndarray, out: np.ndarray
) -> np.uint64:
    """Return an entry's output position. Prefetch a later entry's, or each store would stall."""
    prefetch(out, cursors[np.uint32(upcoming(labels, position, _AHEAD))])
    label = np.uint32(labels[np.uint64(position)])
    cursors[label] += 1
    return np.uint64(cursors[label] - 1)


@kernel
def _scatter(column: np.ndarray, labels: np.ndarray, cursors: np.ndarray, out: np.ndarray) -> None:
    for position in range(len(column)):
        out[_next_position(labels, position, cursors, out)] = column[position]


@kernel
def _scatter_rows(
    first: int, starts: np.ndarray, labels: np.ndarray, cursors: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(starts) - 1):
        for position in range(starts[row], starts[row + 1]):
            out[_next_position(labels, position, cursors, out)] = first + row


@kernel
def _count_kept(starts: np.ndarray, kept: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        total = 0
        for position in range(starts[row], starts[row + 1]):
            total += kept[np.uint64(position)]
        out[row] = total


@kernel
def _compress(column: np.ndarray, kept: np.ndarray, out: np.ndarray) -> None:
    position, length = np.uint64(0), np.uint64(0)
    while length < np.uint64(len(out)):  # branch-free, to avoid mispredictions
        out[length] = column[position]
        length += np.uint64(kept[position])
        position += np.uint64(1)
