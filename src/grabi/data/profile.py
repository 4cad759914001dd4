"""What `algo=auto` knows of a graph beside its size: its popular items, and its kind of values."""

from typing import Any

import numpy as np

from grabi.data.graph import Graph

_SAMPLE = 1 << 20  # edges
_LONG_TAIL = 1.5  # a skewness that ratings do not reach, and that geometric counts pass


def profile(graph: Graph) -> dict[str, Any]:
    """Measure those `Facts` that follow from the training edges. All ranks must call it.

    `item_concentration` is mean(degree²) / mean(degree)², over the items.
    """
    squares = graph.group.all_sum(np.square(graph.degree_table("items"), dtype=np.float64).sum())
    concentration = squares * len(graph.items.directory) / graph.total_edges**2
    return {
        "users": len(graph.users.directory),
        "items": len(graph.items.directory),
        "edges": graph.total_edges,
        "item_concentration": _rounded(concentration),
        **_values(graph),
        **_weights(graph),
    }


def _weights(graph: Graph) -> dict[str, Any]:
    if graph.edges.weights is None:
        return {}
    logs = graph.group.all_sum(np.log1p(abs(graph.edges.amounts())).sum(dtype=np.float64))
    return {"weighted": True, "mean_log_value": _rounded(logs / graph.total_edges)}


def _rounded(number: float) -> float:
    """So that the order of the ranks' sums cannot show."""
    return float(f"{number:.4g}")


def _values(graph: Graph) -> dict[str, Any]:
    """`values` is `none`, `ones`, `ratings` or `counts`.

    Counts are never negative, have a long tail, and are mostly whole: the mean of repeats need
    not be. A large graph is judged by the edges of a hashed sample of its users.
    """
    if graph.edges.values is None:
        return {"values": "none"}
    world, users = graph.group, graph.users
    if world.extremes(graph.edges.values) == (1, 1):
        return {"values": "ones"}
    chosen = np.searchsorted(users.numbers, len(users.directory) * _SAMPLE / graph.total_edges)
    values = graph.edges.values[: graph.starts("users")[chosen]].astype(np.float64)
    count = world.all_sum(len(values))
    mean = world.all_sum(values.sum()) / count
    whole, negative, large, logs, squares, cubes = (
        world.all_sum(
            [
                np.sum(measure)
                for measure in (
                    values == np.floor(values),
                    values < 0,
                    values > 2,
                    np.log1p(abs(values)),
                    np.square(values - mean),
                    np.square(values - mean) * (values - mean),
                )
            ]
        )
        / count
    )
    counts = whole >= 0.5 and large and not negative and cubes > _LONG_TAIL * squares**1.5
    return {"values": "counts" if counts else "ratings", "mean_log_value": _rounded(logs)}
