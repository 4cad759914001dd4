"""Make low-degree vertices *whole*: keep a copy of all their edges at their masters.

A whole vertex needs no mirrors, and can use the fused solver. Its master fetches the neighbours'
rows once per half-step, whereas mirrors exchange a row for each step of conjugate gradients.
"""

import numpy as np

from grabi.data.graph import Graph
from grabi.native import arrays


def edge_shards(
    graph: Graph,
    side: str,
    assigned: np.ndarray,
    degrees: np.ndarray,
    masters: np.ndarray,
    whole: int,
) -> np.ndarray:
    """Return the shard that processes each edge when `side` is updated.

    That is the master's shard if the edge's vertex has a degree up to `whole`, and otherwise
    `assigned[edge]`. `degrees` and `masters` have an entry per owned vertex of `side`.
    """
    if not whole:
        return assigned
    vertices = graph.side(side)
    whole_masters = vertices.directory.fetch(
        np.where(degrees <= whole, masters, np.int16(-1)), vertices.numbers
    )
    moved = arrays.take(whole_masters, graph.edges.ends(side))
    return np.where(moved < 0, assigned, moved)
