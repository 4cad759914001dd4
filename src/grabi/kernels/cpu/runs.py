"""Divide rows among the CPU's threads, in runs (ranges of rows) of about equal work."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from grabi.native import threads

_ROW_COST = 8  # what starting a row costs, in edges
_LEAST_RUN = 1 << 15  # the fewest edges that are worth handing to a thread


def most_runs(per_thread: int = 8) -> int:
    """Return how many runs to split the work into: several per thread, to balance the load."""
    return per_thread * threads.count() if threads.count() > 1 else 1


def equal_runs(starts: np.ndarray, most: int, row_cost: int = _ROW_COST) -> list[tuple[int, int]]:
    """Split rows with the edge offsets `starts` into up to `most` runs, as (first, stop) pairs."""
    work = starts + row_cost * np.arange(len(starts))
    pieces = np.clip(work[-1] // _LEAST_RUN, 1, most)
    bounds = work.searchsorted(work[-1] * np.arange(pieces + 1) // pieces)
    return list(pairwise(bounds.tolist()))


def over_runs(
    kernel: Callable[..., Any], starts: np.ndarray, *arguments: Any, row_cost: int = _ROW_COST
) -> None:
    """Call `kernel(first, stop, starts, *arguments)` on the pool, for runs of all the rows."""
    rows = len(starts) - 1
    if rows <= 1:
        kernel(0, rows, starts, *arguments)
    else:
        runs = equal_runs(starts, most_runs(), row_cost)
        threads.each(lambda run: kernel(*run, starts, *arguments), runs)
