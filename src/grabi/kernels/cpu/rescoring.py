"""Exact top k for scores that are a dot product plus a few sparse bonuses.

Bonuses are never negative. So the best candidates are among those with the best dot products, which
a scorer has found, and those with a bonus.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.kernels.cpu.heaps import bar_of, offer, roomy_norm
from grabi.kernels.cpu.top import exact_score
from grabi.native.jit import inline, jit
from grabi.native.row_vectors import dot, load, prefetch, upcoming

_AHEAD = 8
_DONE = float32(-np.inf)  # the gain of a row that is excluded, or has been offered


class Bonuses(NamedTuple):
    """A product of two sparse tables: queries × sources, and sources × vertex numbers.

    Query q has the `sources` and `weights` from `starts[q]` to `starts[q + 1]`. Source s gives
    weight·value to the `targets` from `source_starts[s]` to `source_starts[s + 1]`.
    """

    starts: ndarray
    sources: ndarray
    weights: ndarray
    source_starts: ndarray
    targets: ndarray
    values: ndarray

    @classmethod
    def none(cls, queries: int) -> "Bonuses":
        numbers, values = np.empty(0, np.int32), np.empty(0, np.float32)
        starts = np.zeros(queries + 1, np.int64)
        return cls(starts, numbers, values, starts[:1], numbers, values)


class Table(NamedTuple):
    """One rank's candidates, from the number `first` on.

    `rows` is `vectors`, as an array of rows.
    """

    first: int
    vectors: ndarray
    rows: ndarray
    offsets: ndarray
    ties: ndarray
    #: Zeros, or −inf for the rows that may not be results.
    blank_gains: ndarray
    longest: float32


@jit
def rescore(
    first: int,
    stop: int,
    excluded_starts: ndarray,
    excluded: ndarray,
    queries: ndarray,
    query_rows: ndarray,
    table: Table,
    bonuses: tuple,
    shortlist: ndarray,
    found: ndarray,
    found_scores: ndarray,
    heaps: ndarray,
    held: ndarray,
) -> None:
    """Fill each query's heap from the numbers `found` by the scorer, and from those with a bonus.

    If the scorer was not asked, `found` has no columns, and only the distinct rows of the
    `shortlist` compete.
    """
    size, blank = len(table.offsets), table.blank_gains
    gains = blank.copy() if len(blank) else np.zeros(size, np.float32)
    touched = np.empty(size + 1, np.int32)
    for q in range(first, stop):
        count = 0
        for starts, sources, weights, source_starts, targets, values in bonuses:
            for entry in range(starts[q], starts[q + 1]):
                source, weight = sources[entry], weights[entry]
                for place in range(source_starts[source], source_starts[source + 1]):
                    row = np.uint32(targets[uint64(place)] - table.first)
                    if row < size:
                        gain = weight * values[uint64(place)]
                        touched[uint64(count)] = row
                        count += (gains[row] == 0) & (gain > 0)
                        gains[row] += gain
        skipped = excluded[excluded_starts[q] : excluded_starts[q + 1]]
        _close(gains, skipped, table.first)

        heap, kept, ceiling = heaps[q], held[q], float32(np.inf)
        for number, score in zip(found[q], found_scores[q]):  # noqa: B905
            ceiling = score if number >= 0 else _DONE  # no other dot product is higher
            if number >= 0:
                row = number - table.first
                offer(heap, kept, score + gains[row], number, table.ties[row])
        _close(gains, found[q], table.first)

        bar, error = bar_of(heap), float32(1e-4) * roomy_norm(queries[q]) * table.longest
        rows = touched[:count] if found.shape[1] else shortlist
        for place, row in enumerate(rows):
            if not found.shape[1]:  # every one will be read
                prefetch(table.rows, upcoming(rows, place, _AHEAD))
            gain, offset = gains[uint64(row)], table.offsets[uint64(row)]
            if gain == _DONE or ceiling + gain < bar:
                continue
            rough = dot(load(query_rows, q), load(table.rows, row)) + offset + gain
            if rough + error + float32(1e-5) * (abs(offset) + gain) >= bar:
                score = exact_score(queries[q], table.vectors[row], offset) + gain
                bar = offer(heap, kept, score, table.first + row, table.ties[row])

        for row in touched[:count]:
            gains[uint64(row)] = 0
        _reopen(gains, skipped, table)
        _reopen(gains, found[q], table)


@inline
def _close(gains: ndarray, numbers: ndarray, first: int) -> None:
    for number in numbers:
        if 0 <= number - first < len(gains):
            gains[number - first] = _DONE


@inline
def _reopen(gains: ndarray, numbers: ndarray, table: Table) -> None:
    for number in numbers:
        row = number - table.first
        if 0 <= row < len(gains):
            gains[row] = table.blank_gains[row] if len(table.blank_gains) else 0
