"""The CPU's schedule: runs of rows with equal work, a few for each thread."""

from itertools import pairwise

import numpy as np

from grabi.native import threads

_ROW_COST = 8  # what starting a row costs, in edges
_LEAST_RUN = 1 << 15  # edges that are worth handing to a thread


def most_runs(per_thread: int = 8) -> int:
    """With several runs for each thread, the others make up for a slow one."""
    return per_thread * threads.count() if threads.count() > 1 else 1


def equal_runs(starts: np.ndarray, most: int) -> list[tuple[int, int]]:
    """The first and the stop of up to `most` runs of rows, whose edges begin at `starts`."""
    work = starts + _ROW_COST * np.arange(len(starts))
    pieces = np.clip(work[-1] // _LEAST_RUN, 1, most)
    bounds = work.searchsorted(work[-1] * np.arange(pieces + 1) // pieces)
    return list(pairwise(bounds.tolist()))
