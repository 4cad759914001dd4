"""What one rank trains on: a shard's edges, and where each vertex's master is."""

from dataclasses import dataclass, replace

import numpy as np

from grabi.data.edges import SIDES
from grabi.data.graph import Graph
from grabi.partition.placement import Placement, find_replicas


@dataclass
class Shard:
    """One rank's shard. Rank p·L + l holds shard p, for layer l of L.

    `masters[side]` gives the master's shard for each vertex that this rank owns.
    """

    graph: Graph
    layers: int
    masters: dict[str, np.ndarray]

    @classmethod
    def deliver(cls, placement: Placement, layers: int) -> "Shard":
        """Send every edge to the ranks of its shard. `placement` is emptied, to spare memory."""
        graph = placement.graph
        if graph.edges.origins is not None:
            graph = Graph(graph.users, graph.items, graph.edges.with_columns(origins=None))
        if graph.group.size > 1:
            placement.assigned *= layers
            graph = graph.send_edges(placement.assigned, copies=layers)
            del placement.graph, placement.assigned
        return cls(graph, layers, {side: placement.replicas[side].masters for side in SIDES})

    def distinct_edges(self) -> Graph:
        """Return this layer's share of the shard, so that each edge is on exactly one rank."""
        graph, layer = self.graph, self.graph.group.rank % self.layers
        if self.layers == 1:
            return graph
        first, stop = (len(graph.edges) * n // self.layers for n in (layer, layer + 1))
        return Graph(graph.users, graph.items, graph.edges[first:stop])

    def only(self, kept: np.ndarray) -> "Shard":
        """Return the shard of only the `kept` edges.

        The masters are chosen again, because a master may have lost all its edges.
        """
        smaller = Shard(self.graph.only(kept), self.layers, {})
        replicas = smaller.placement().replicas
        return replace(smaller, masters={side: replicas[side].masters for side in SIDES})

    def placement(self) -> Placement:
        """Rebuild the placement that the ranks' shards came from."""
        graph = self.distinct_edges()
        assigned = np.full(len(graph.edges), graph.group.rank // self.layers, np.int16)
        shards = graph.group.size // self.layers
        replicas = {
            side: find_replicas(graph, side, assigned, shards, self.masters.get(side))
            for side in SIDES
        }
        return Placement(graph, shards, assigned, replicas, {})
