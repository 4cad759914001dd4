"""The bipartite graph as a hypergraph: each u is a node, each v a net, and each edge a pin.

If no u is split, the number of mirrors is the sum over nets of (shards that it touches − 1).
"""

from typing import NamedTuple

import numpy as np

from grabi.data.hashing import mix
from grabi.native import arrays
from grabi.native.jit import jit


class Hypergraph(NamedTuple):
    """A hypergraph in compressed sparse form, both ways: each node's nets, and each net's nodes."""

    node_starts: np.ndarray
    nets: np.ndarray
    node_weights: np.ndarray  # how many edges a node brings to its shard
    net_starts: np.ndarray
    nodes: np.ndarray
    net_weights: np.ndarray  # how many v a net stands for

    @property
    def size(self) -> int:
        return len(self.node_weights)

    def contracted(self, clusters: np.ndarray) -> "Hypergraph":
        """Return the hypergraph with one node per cluster. Nodes of cluster −1 are dropped."""
        kept = clusters >= 0
        weights = np.bincount(clusters[kept], self.node_weights[kept]).astype(np.int64)
        return from_nets(self.net_starts, self.nodes, self.net_weights, clusters, weights)


def from_nets(
    starts: np.ndarray,
    nodes: np.ndarray,
    net_weights: np.ndarray,
    clusters: np.ndarray,
    weights: np.ndarray,
) -> Hypergraph:
    """Build a hypergraph from each net's nodes. Each cluster c becomes a node of `weights[c]`."""
    starts, nodes, net_weights = _merge_nets(starts, nodes, net_weights, clusters, len(weights))
    node_starts = arrays.offsets(nodes, len(weights))
    nets = np.repeat(np.arange(len(net_weights), dtype=np.int32), np.diff(starts))
    return Hypergraph(
        node_starts, arrays.grouped(nets, nodes, node_starts), weights, starts, nodes, net_weights
    )


@jit
def _merge_nets(
    starts: np.ndarray, nodes: np.ndarray, weights: np.ndarray, clusters: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Map the pins to their clusters, drop nets with under two pins, and merge equal nets."""
    new_starts, new_nodes = np.zeros(len(starts), np.int64), np.empty(len(nodes) + 1, np.int32)
    new_weights, fingerprints = (
        np.empty(len(weights), np.float32),
        np.empty(len(weights), np.uint64),
    )
    slots = np.full(2 * len(weights) + 1, -1, np.int32)
    last_net = np.full(count + 1, -1, np.int32)
    nets = 0
    for net in range(len(weights)):
        end, fingerprint = new_starts[nets], np.uint64(0)
        last_net[0] = net  # so that cluster −1 counts as a repeat
        for pin in range(starts[net], starts[net + 1]):
            cluster = clusters[np.uint32(nodes[np.uint64(pin)])]
            fresh = last_net[np.uint32(cluster + 1)] != net
            last_net[np.uint32(cluster + 1)] = net
            new_nodes[np.uint64(end)] = cluster
            end += fresh
            fingerprint += mix(np.uint64(cluster + 1)) * np.uint64(fresh)
        if end - new_starts[nets] < 2:
            continue
        slot = np.int64(((fingerprint >> np.uint64(32)) * np.uint64(len(slots))) >> np.uint64(32))
        while slots[slot] >= 0 and fingerprints[slots[slot]] != fingerprint:
            slot = (slot + 1) % len(slots)
        if slots[slot] >= 0:
            new_weights[slots[slot]] += weights[net]
        else:
            slots[slot], fingerprints[nets], new_weights[nets] = nets, fingerprint, weights[net]
            nets += 1
            new_starts[nets] = end
    return new_starts[: nets + 1], new_nodes[: new_starts[nets]], new_weights[:nets]
