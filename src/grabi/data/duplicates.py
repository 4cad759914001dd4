"""Merging the edges that join the same pair."""

from collections.abc import Callable

import numpy as np

from grabi.base.errors import GrabiError, require
from grabi.comm import Group
from grabi.data.edges import Edges

#: Gives the ids of the users and of the items of some edges. All ranks must call it.
Namer = Callable[[Edges], list[str]]


def merge_duplicates(edges: Edges, policy: str, world: Group, name: Namer) -> int:
    """Leave one of the sorted `edges` per pair, and return how many others all ranks had."""
    repeats, policy = edges.repeats(), "mean" if policy == "auto" else policy
    count = world.all_sum(int(np.count_nonzero(repeats)))
    if count and policy == "error":
        user, item = next(filter(None, world.all_gather(name(edges[np.flatnonzero(repeats)[:1]]))))
        raise GrabiError(
            f"{count:,} rows repeat a pair, such as user {user!r} and item {item!r}. "
            "Set data.duplicates to mean, sum or latest."
        )
    if policy == "sum" and edges.values is None:
        edges.values = np.ones(len(edges), np.float32)  # repeated clicks become counts
    if not count:
        return 0

    # Only the runs of repeats are worked on, because they are usually few.
    involved = repeats.copy()
    involved[:-1] |= repeats[1:]
    if edges.values is not None:
        edges.values = edges.floats
    if policy == "mean" and edges.values is not None and edges.weights is edges.counts is None:
        edges.counts = np.ones(len(edges), np.int32)
    runs, starts = edges[involved], np.flatnonzero(~repeats[involved])
    kept = np.flatnonzero(np.greater(involved, repeats, out=involved))
    for column, merged in _merged(runs, starts, policy).items():
        if column in ("values", "weights"):
            with world.sharing_errors():
                fits = np.abs(merged) <= np.finfo(np.float32).max
                require(fits.all(), "A sum of duplicates is too large for a 32-bit float.")
        getattr(edges, column)[kept] = merged
    edges.keep(np.logical_not(repeats, out=repeats))
    return count


def _merged(runs: Edges, starts: np.ndarray, policy: str) -> dict[str, np.ndarray]:
    """Unless only the latest row counts, value × weight is the sum of the rows' own."""
    lengths = np.diff(starts, append=len(runs))

    def total(numbers: np.ndarray) -> np.ndarray:
        return np.add.reduceat(numbers, starts, dtype=np.float64)

    highest = [name for name in ("times", "targets", "recents") if name in runs.names]
    merged: dict[str, np.ndarray] = {
        name: np.maximum.reduceat(getattr(runs, name), starts) for name in highest
    }
    values, weights = runs.values, runs.weights
    if policy == "latest" and runs.times is not None:
        # Equal times fall to the highest value, so that the order of rows does not matter.
        latest = runs.times == np.repeat(merged["times"], lengths)
        for name in {"values", "weights"} & {*runs.names}:
            numbers = np.where(latest, getattr(runs, name), -np.inf)
            merged[name] = np.maximum.reduceat(numbers, starts)
    elif values is not None and policy == "sum":
        merged["values"] = total(values)
        if weights is not None:
            sizes = np.abs(values) + np.float64(1e-30)
            merged["weights"] = total(weights * sizes) / total(sizes)
            merged["values"] = np.copysign(merged["values"], total(weights * values))
    elif weights is not None:
        merged["weights"] = total(weights)
        if values is not None:
            merged["values"] = total(values * weights.astype(np.float64)) / merged["weights"]
    elif values is not None:
        assert runs.counts is not None
        merged["counts"] = total(runs.counts)
        merged["values"] = total(values * runs.counts.astype(np.float64)) / merged["counts"]
    return merged
