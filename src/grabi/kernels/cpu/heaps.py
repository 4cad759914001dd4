"""A query's best candidates so far, as a heap of (score, −tie order) in one integer each."""

import numpy as np
from numpy import float32, int64, ndarray, uint64

from grabi.native.jit import inline, jit, kernel

EMPTY = np.iinfo(np.int64).min


@jit
def empty_heaps(queries: int, k: int) -> tuple[ndarray, ndarray]:
    """A heap for each query, and the numbers of the candidates that it holds."""
    return np.full((queries, k), EMPTY), np.full((queries, k), -1, np.int32)


@inline
def _ordered(bits: np.int32) -> np.int32:
    """Maps a float's bits to an integer of the same order, and back."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@inline
def bar_of(heap: ndarray) -> float32:
    """The score that a candidate must reach."""
    if heap[0] == EMPTY:
        return float32(-np.inf)
    return np.int32(_ordered(np.int32(heap[0] >> 32))).view(np.float32)


@inline
def _replace_worst(heap: ndarray, held: ndarray, entry: int64, number: np.int32) -> None:
    slot = 0
    while 2 * slot + 1 < len(heap):
        left, right = 2 * slot + 1, min(2 * slot + 2, len(heap) - 1)
        child = right if heap[right] < heap[left] else left
        if heap[child] >= entry:
            break
        heap[slot], held[slot] = heap[child], held[child]
        slot = child
    if len(heap):
        heap[slot], held[slot] = entry, number


@kernel
def offer(heap: ndarray, held: ndarray, score: float32, number: int, tie: int) -> float32:
    """Push a candidate if it is good enough, and return the new bar."""
    bits = float32(score + float32(0)).view(np.int32)  # −0 ties with 0
    entry = (int64(_ordered(bits)) << 32) | (0x7FFFFFFF - int64(tie))
    if entry > heap[0]:
        _replace_worst(heap, held, entry, np.int32(number))
    return bar_of(heap)


@jit
def best_first(heaps: ndarray, held: ndarray) -> ndarray:
    """Sort the numbers in `held`, which end in −1 if there were too few. Returns their scores."""
    scores = np.empty(heaps.shape, np.float32)
    for row in range(len(heaps)):
        heap, numbers = heaps[row], held[row]
        for last in range(len(heap) - 1, -1, -1):  # a heap sort, which takes the worst out first
            scores[row, last], worst = bar_of(heap), numbers[0]
            _replace_worst(heap[:last], numbers, heap[last], numbers[last])
            numbers[last] = worst
    return scores


@inline
def roomy(bound: float32) -> float32:
    """An upper bound, raised by more than rounding can add."""
    return bound * float32(1.001 if bound > 0 else 0.999)


@inline
def roomy_norm(query: ndarray) -> float32:
    squares = float32(0)
    for number in query:
        squares += number * number
    return roomy(np.sqrt(squares))


@kernel
def bar_lanes(words: ndarray, width: int, skipped: ndarray, places: tuple) -> None:
    """A word per tile, with a bit for each lane that is skipped or holds no candidate."""
    of_number, first_number, count = places
    one = uint64(1)
    for tile in range(len(words)):
        filled = min(count - tile * width, width)
        words[tile] = uint64(0) if filled == width else ~((one << uint64(filled)) - one)
    for number in skipped:
        known = 0 <= number - first_number < len(of_number)
        place = of_number[number - first_number] if known else -1
        if place >= 0:
            words[place // width] |= one << uint64(place % width)
