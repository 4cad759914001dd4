"""Pick each list from its ranked candidates, under caps and with diversity."""

import numpy as np
from numpy import ndarray

from grabi.native.jit import jit


@jit
def pick(
    numbers: ndarray,
    scores: ndarray,
    rows: ndarray,
    groups: ndarray,
    caps: ndarray,
    units: ndarray,
    diversity: float,
    pool: int,
    k: int,
) -> tuple[ndarray, ndarray, ndarray]:
    """Return the lists' numbers and scores, and which lists ran out of candidates.

    `rows` has each candidate's row in `groups` and `units`. Each place goes to the best candidate
    that no cap bars. With `diversity`, the first `pool` candidates compete by maximal marginal
    relevance.
    """
    count, width = numbers.shape
    picked, picked_scores = np.full((count, k), -1, np.int32), np.zeros((count, k), np.float32)
    are_short, chosen = np.zeros(count, np.bool_), np.empty(k, np.int64)
    for q in range(count):
        size = 0
        while size < width and numbers[q, size] >= 0:
            size += 1
        rivals = min(pool, size) if diversity else 0
        spread = scores[q, 0] - scores[q, rivals - 1] if rivals else 0.0
        closeness, are_out, filled, first = np.zeros(rivals), np.zeros(size, np.bool_), 0, 0
        while filled < k and first < size:
            best, best_worth = first, -np.inf
            for place in range(first, rivals):
                relevance = (scores[q, place] - scores[q, 0]) / spread if spread else 0.0
                worth = (1 - diversity) * relevance - diversity * closeness[place]
                if not are_out[place] and worth > best_worth:
                    best, best_worth = place, worth
            row, is_barred, are_out[best] = rows[q, best], False, True
            while first < size and are_out[first]:
                first += 1
            for cap in range(len(caps)):
                alike = 0
                for earlier in chosen[:filled]:
                    alike += groups[earlier, cap] == groups[row, cap]
                is_barred |= groups[row, cap] >= 0 and alike >= caps[cap]
            if is_barred:
                continue
            picked[q, filled], picked_scores[q, filled] = numbers[q, best], scores[q, best]
            chosen[filled], filled = row, filled + 1
            for place in range(first, rivals):
                cosine = 0.0
                for column in range(units.shape[1]):
                    cosine += units[row, column] * units[rows[q, place], column]
                closeness[place] = max(closeness[place], cosine)
        are_short[q] = filled < k and size == width
    return picked, picked_scores, are_short
