"""What `algo=auto` knows of a graph beside its size: its popular items, and its values."""

from typing import Any

import numpy as np

from grabi.config.data import Data
from grabi.data.graph import Graph
from grabi.data.values import Spread, sampled_values


def profile(graph: Graph, data: Data) -> dict[str, Any]:
    """Measure those `Facts` that follow from the training edges. All ranks must call it.

    `data` has been resolved. `item_concentration` is mean(degree²) / mean(degree)², over the items.
    """
    squares = graph.group.all_sum(np.square(graph.degree_table("items"), dtype=np.float64).sum())
    concentration = squares * len(graph.items.directory) / graph.total_edges**2
    return {
        "users": len(graph.users.directory),
        "items": len(graph.items.directory),
        "edges": graph.total_edges,
        "item_concentration": _rounded(concentration),
        **_values(graph, data),
        **_weights(graph),
    }


def _values(graph: Graph, data: Data) -> dict[str, Any]:
    if graph.edges.values is None:
        return {"values": "none"}
    values = sampled_values(graph)
    spread, logs = Spread.of(values), _rounded(np.log1p(abs(values), dtype=np.float64).mean())
    if data.value_kind == "ratings":
        return {"values": "ratings", "scale": data.scale, "mean_log_value": logs}
    kind = "ones" if spread.is_all_ones and data.duplicates != "sum" else "counts"
    return {"values": kind, "long_tail": bool(spread.has_long_tail) or None, "mean_log_value": logs}


def _weights(graph: Graph) -> dict[str, Any]:
    edges = graph.edges
    if edges.weights is None:
        return {}
    sums = [some.sum(dtype=np.float64) for some in (np.log1p(abs(edges.amounts())), edges.weights)]
    logs, weights = graph.group.all_sum(sums) / graph.total_edges
    return {"weighted": True, "mean_log_value": _rounded(logs), "mean_weight": _rounded(weights)}


def _rounded(number: float) -> float:
    """Keep four digits, so that the order of the ranks' sums cannot show."""
    return float(f"{number:.4g}")
