"""Weigh each user's latest items, and lean the user's vector towards them."""

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.native.jit import inline, jit, kernel


@jit
def capped_starts(starts: ndarray, most: int) -> ndarray:
    """The starts of the same runs, if none is longer than `most`."""
    capped = np.zeros(len(starts), np.int64)
    for run in range(len(starts) - 1):
        capped[run + 1] = capped[run] + min(starts[run + 1] - starts[run], most)
    return capped


@jit
def weigh_latest(
    first: int,
    stop: int,
    starts: ndarray,
    times: ndarray,
    strengths: ndarray,
    by_basket: ndarray,
    rate: float,
    damping: float,
    chosen_starts: ndarray,
    chosen: ndarray,
    weights: ndarray,
) -> None:
    """Choose each user's latest edges, and among equally late ones the strongest. Weigh them.

    An edge weighs its strength, times `by_basket` for the number of later baskets, halved for each
    1 / `rate` seconds before the latest. The weights are scaled so that the highest is 1, and then
    divided by their sum to the power `damping`.
    """
    keys = np.empty(len(by_basket))
    for user in range(first, stop):
        span = slice(chosen_starts[user], chosen_starts[user + 1])
        best, own, count = chosen[span], weights[span], 0
        for edge in range(starts[user], starts[user + 1]):
            strength = strengths[uint64(edge)]
            time = times[uint64(edge)] if strength > 0 else -np.inf
            if count < len(best) or _beats(time, strength, keys, own, count - 1):
                count = min(count + 1, len(best))
                place = count - 1
                while place and _beats(time, strength, keys, own, place - 1):
                    new, old = uint64(place), uint64(place - 1)
                    keys[new], own[new], best[new] = keys[old], own[old], best[old]
                    place -= 1
                keys[place], own[place], best[place] = time, strength, edge

        basket, highest, total = 0, 0.0, 0.0
        for place in range(count):
            basket += place > 0 and keys[place] < keys[place - 1]
            own[place] *= by_basket[basket]
            if rate and own[place]:
                own[place] *= np.exp2(rate * (keys[place] - keys[0]))
            highest, total = max(highest, own[place]), total + own[place]
        scale = (total / highest) ** -damping / highest if highest else 0.0
        for place in range(count):
            own[place] *= scale


@inline
def _beats(time: float, strength: float32, times: ndarray, strengths: ndarray, at: int) -> bool:
    theirs = times[uint64(at)]
    return time > theirs or (time == theirs and strength > strengths[uint64(at)])


@kernel
def lean(
    first: int,
    stop: int,
    starts: ndarray,
    rows: ndarray,
    weights: ndarray,
    items: ndarray,
    users: ndarray,
    how_far: float,
    scale: float,
    out: ndarray,
) -> None:
    """out = scale · (unit(user) + how_far · unit(Σ weight · item)). `out` starts as zeros."""
    for user in range(first, stop):
        query, own = out[user], users[user]
        for entry in range(starts[user], starts[user + 1] if how_far else 0):
            item, weight = items[rows[entry]], weights[entry]
            for column in range(len(query)):
                query[column] += weight * item[column]
        towards, kept = scale * how_far * _inverse_norm(query), scale * _inverse_norm(own)
        for column in range(len(query)):
            query[column] = towards * query[column] + kept * own[column]


@inline
def _inverse_norm(vector: ndarray) -> float:
    squares = 0.0
    for number in vector:
        squares += np.float64(number) * number
    return 1 / np.sqrt(squares) if squares else 0.0
