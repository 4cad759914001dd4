"""Making low-degree vertices whole: all their edges are also kept at their masters.

Such a vertex needs no mirrors and runs the fused solver. Its master fetches the neighbours' rows
once per half-step, where mirrors would trade a row for each step of conjugate gradients.
"""

import numpy as np

from grabi.data.graph import Graph
from grabi.native import arrays


def edge_homes(
    graph: Graph,
    side: str,
    assigned: np.ndarray,
    degrees: np.ndarray,
    masters: np.ndarray,
    whole: int,
) -> np.ndarray:
    """The shard on which each edge serves `side`. `degrees` and `masters` are its tables."""
    if not whole:
        return assigned
    vertices = graph.side(side)
    homes = vertices.directory.fetch(
        np.where(degrees <= whole, masters, np.int16(-1)), vertices.numbers
    )
    moved = arrays.take(homes, graph.edges.ends(side))
    return np.where(moved < 0, assigned, moved)
