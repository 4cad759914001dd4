"""What one rank trains on: a shard's edges, and where each vertex's master is."""

from dataclasses import dataclass, replace

import numpy as np

from grabi.data.edges import SIDES
from grabi.data.graph import Graph
from grabi.partition.placement import Placement, find_replicas


@dataclass
class Shard:
    """Rank p·L + l has shard p. `masters` holds each side's table of the masters' shards."""

    graph: Graph
    layers: int
    masters: dict[str, np.ndarray]

    @classmethod
    def deliver(cls, placement: Placement, layers: int) -> "Shard":
        """Send every edge to the ranks of its shard. `placement` is emptied, to spare memory."""
        graph = placement.graph
        if graph.edges.origins is not None:
            graph = Graph(graph.users, graph.items, replace(graph.edges, origins=None))
        if graph.group.size > 1:
            placement.assigned *= layers
            graph = graph.send_edges(placement.assigned, copies=layers)
            del placement.graph, placement.assigned
        return cls(graph, layers, {side: placement.replicas[side].masters for side in SIDES})

    def distinct_edges(self) -> Graph:
        """This layer's share of the shard, so that the ranks together have each edge once."""
        graph, layer = self.graph, self.graph.group.rank % self.layers
        if self.layers == 1:
            return graph
        first, stop = (len(graph.edges) * n // self.layers for n in (layer, layer + 1))
        return Graph(graph.users, graph.items, graph.edges[first:stop])

    def only(self, kept: np.ndarray) -> "Shard":
        """Some of the edges, on the same shards. A master may have lost its own, so all are new."""
        smaller = Shard(self.graph.only(kept), self.layers, {})
        replicas = smaller.placement().replicas
        return replace(smaller, masters={side: replicas[side].masters for side in SIDES})

    def placement(self) -> Placement:
        """The cut that this shard is part of."""
        graph = self.distinct_edges()
        assigned = np.full(len(graph.edges), graph.group.rank // self.layers, np.int16)
        shards = graph.group.size // self.layers
        replicas = {
            side: find_replicas(graph, side, assigned, shards, self.masters.get(side))
            for side in SIDES
        }
        return Placement(graph, shards, assigned, replicas, {})
