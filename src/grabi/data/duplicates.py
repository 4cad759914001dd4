"""Merging the edges that join the same pair."""

import numpy as np

from grabi.base.errors import GrabiError, require
from grabi.data.graph import Graph


def merge_duplicates(graph: Graph, policy: str) -> int:
    """Leave one edge per pair in `graph`, and return how many others there were on all ranks."""
    edges = graph.edges
    repeats = np.zeros(len(edges), bool)
    np.equal(edges.items[1:], edges.items[:-1], out=repeats[1:])
    repeats[1:] &= edges.users[1:] == edges.users[:-1]
    count = graph.group.all_sum(np.count_nonzero(repeats))
    if count and policy == "error":
        raise _refusal(graph, np.flatnonzero(repeats)[:1], count)
    if policy == "sum" and edges.values is None:
        edges.values = np.ones(len(edges), np.float32)  # repeated clicks become counts
    if not count:
        return 0

    # Only the runs of repeats are worked on, because they are usually few.
    involved = np.flatnonzero(repeats | np.append(repeats[1:], False)[: len(repeats)])
    starts = np.flatnonzero(~repeats[involved])
    lengths = np.diff(starts, append=len(involved))
    kept = involved[starts]
    if edges.times is not None:
        times = edges.times[involved]
        edges.times[kept] = np.maximum.reduceat(times, starts)
    if edges.values is not None:
        values = edges.values[involved].astype(np.float64)
        if policy == "latest" and edges.times is not None:
            # Equal times fall to the highest value, so that the order of rows does not matter.
            values[times < np.repeat(edges.times[kept], lengths)] = -np.inf
            merged = np.maximum.reduceat(values, starts)
        else:
            merged = np.add.reduceat(values, starts) / (lengths if policy == "mean" else 1)
        with graph.group.sharing_errors():
            fits = np.abs(merged) <= np.finfo(np.float32).max
            require(fits.all(), "A sum of duplicates is too large for a 32-bit float.")
        edges.values[kept] = merged
    for name in edges.names:
        setattr(edges, name, getattr(edges, name)[~repeats])
    return count


def _refusal(graph: Graph, example: np.ndarray, count: int) -> GrabiError:
    user, item = (
        graph.side(side).directory.fetch_ids(
            graph.side(side).numbers[graph.edges.ends(side)[example]]
        )
        for side in ("users", "items")
    )
    pair = next(filter(None, graph.group.all_gather(user.to_pylist() + item.to_pylist())))
    return GrabiError(
        f"{count:,} rows repeat a pair, such as user {pair[0]!r} and item {pair[1]!r}. "
        "Set data.duplicates to mean, sum or latest."
    )
