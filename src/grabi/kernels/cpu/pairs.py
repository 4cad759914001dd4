"""Count the pairs of items that users met close together, and keep each item's strongest.

The sums are integers. So they do not depend on the order of their terms, and any layout keeps the
same pairs.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int64, ndarray, uint32, uint64

from grabi.kernels.cpu.heaps import offer
from grabi.native.jit import inline, jit, kernel
from grabi.native.row_vectors import prefetch, upcoming

#: The integer for a weight of 1. It leaves room for 2**16 terms of weight 2**9.
UNIT = 2.0**37
_AHEAD = 4  # how many places ahead to prefetch
_PER_LINE = 16  # four-byte entries in a cache line


class Sequences(NamedTuple):
    """Each user's items, oldest first. All arrays but `starts` have an entry for each place."""

    starts: ndarray
    users: ndarray
    items: ndarray
    #: Twice the mean place of the items with the same time, which are one basket.
    centres: ndarray


class PairWeights(NamedTuple):
    """A pair weighs `as_source` × `as_target` × `by_distance`."""

    as_source: ndarray
    as_target: ndarray
    #: By the difference of the two `centres`. The middle entry is for one basket.
    by_distance: ndarray
    window: int


@jit
def sort_by_time(
    first: int,
    stop: int,
    starts: ndarray,
    times: ndarray,
    draws: ndarray,
    order: ndarray,
    centres: ndarray,
) -> None:
    """Fill in the `order` of each user's edges by time and then by draw, and their `centres`."""
    for user in range(first, stop):
        begin, end = starts[user], starts[user + 1]
        own, basket = begin + np.argsort(times[begin:end], kind="mergesort"), 0
        for place in range(len(own)):
            if place + 1 < len(own) and times[own[place + 1]] == times[own[place]]:
                continue
            if place > basket:
                members = own[basket : place + 1]
                members[:] = members[np.argsort(draws[members], kind="mergesort")]
            for member in range(basket, place + 1):
                order[begin + member], centres[begin + member] = own[member], basket + place
            basket = place + 1


@inline
def _prefetch_window(sequences: Sequences, weights: PairWeights, place: int) -> None:
    """An item's places lie among many users, so each would otherwise wait for memory."""
    prefetch(sequences.users, place)
    prefetch(weights.as_source, place)
    last = min(place + weights.window, len(sequences.items) - 1)
    for start in range(max(place - weights.window, 0), last + _PER_LINE, _PER_LINE):
        near = min(start, last)
        prefetch(sequences.items, near)
        prefetch(sequences.centres, near)
        prefetch(weights.as_target, near)


@kernel
def count_pairs(
    sources: ndarray,
    place_starts: ndarray,
    places: ndarray,
    sequences: Sequences,
    weights: PairWeights,
    sums: ndarray,
    lengths: ndarray,
    targets: ndarray,
    totals: ndarray,
) -> int:
    """List the `targets` near the `places` of each source, and their `totals`. Return how many.

    `sums` has a zero for each item, and is left so.
    """
    starts, users, items, centres = sequences
    as_source, as_target, by_distance, window = weights
    middle, filled = len(by_distance) // 2, 0
    for number, source in enumerate(sources):
        first = filled
        for entry in range(place_starts[source], place_starts[source + 1]):
            _prefetch_window(sequences, weights, upcoming(places, entry, _AHEAD))
            place = places[entry]
            user, centre, own = users[place], centres[place], UNIT * as_source[place]
            for near in range(
                max(starts[user], place - window), min(starts[user + 1], place + window + 1)
            ):
                other = uint64(near)
                distance = min(max(centres[other] - centre, -middle), middle)
                weight = own * as_target[other] * by_distance[uint64(middle + distance)]
                amount, item = int64(weight) * (near != place), uint32(items[other])
                targets[uint64(filled)] = item
                filled += (sums[item] == 0) & (amount > 0)
                sums[item] += amount
        for entry in range(first, filled):
            item = uint32(targets[uint64(entry)])
            totals[uint64(entry)], sums[item] = sums[item], 0
        lengths[number] = filled - first
    return filled


@kernel
def keep_strongest(
    first: int,
    stop: int,
    list_starts: ndarray,
    lists: ndarray,
    bounds: ndarray,
    targets: ndarray,
    totals: ndarray,
    sums: ndarray,
    heaps: ndarray,
    held: ndarray,
) -> None:
    """Add up each source's `lists` from all ranks, and fill its heap with the highest sums.

    List n has the `targets` and `totals` from `bounds[n]` to `bounds[n + 1]`.
    """
    for source in range(first, stop):
        own, bar = lists[list_starts[source] : list_starts[source + 1]], float32(0)
        for one in own:
            for entry in range(bounds[one], bounds[one + 1]):
                sums[uint32(targets[uint64(entry)])] += totals[uint64(entry)]
        for one in own:
            for entry in range(bounds[one], bounds[one + 1]):
                item = targets[uint64(entry)]
                total, sums[uint32(item)] = float32(sums[uint32(item)]), 0
                if total >= bar and total > 0:
                    bar = offer(heaps[source], held[source], total, item, item)
