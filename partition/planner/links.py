"""What building links costs. It follows from the degrees, whatever the layout."""

from typing import NamedTuple

import numpy as np

from grabi.config.links import MOST_USERS, ROUND_PAIRS, Links
from grabi.data.graph import Graph

_COUNT_BYTES = 12  # a target and its total
_EDGE_BYTES = 90  # a user's edges, their sorted copy, and the arrays of one sort
_LINK_BYTES = 40  # a link, and the copies that scale and sort it


class LinkCost(NamedTuple):
    #: The most that all ranks send. Pairs that several users of a rank share travel once.
    bytes: int
    #: On each rank.
    memory: int


def link_cost(options: Links, graph: Graph, ranks: int) -> LinkCost:
    """All ranks must call it."""
    lengths, items = graph.degree_table("users").astype(np.float64), len(graph.items.directory)
    reach = np.minimum(lengths - 1, options.window)
    degrees = graph.degree_table("items").clip(max=MOST_USERS).astype(np.float64)
    by_users, by_items = graph.group.all_sum(
        [
            (reach * (2 * lengths - reach - 1)).sum(),
            np.minimum(2 * options.window * degrees, ranks * items).sum(),
        ]
    )
    pairs, edges = min(by_users, by_items), graph.total_edges
    held = _EDGE_BYTES * edges + _LINK_BYTES * min(pairs, options.per_item * items)
    in_a_round = 3 * _COUNT_BYTES * min(pairs / ranks, ROUND_PAIRS)
    # Each edge goes to its user's owner, and each rank asks the owners about its items.
    sent = _COUNT_BYTES * pairs + 32 * edges + 128 * min(edges, ranks * items)
    return LinkCost(round(sent * (ranks - 1) / ranks), round(held / ranks + in_a_round))
