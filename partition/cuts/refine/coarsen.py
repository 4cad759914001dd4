"""Coarsen a hypergraph by clustering nodes that share small nets."""

import numpy as np

from grabi.native.jit import jit
from grabi.partition.cuts.refine.hypergraph import Hypergraph

WINDOW = 6  # at most this many nodes of a net are rated


@jit
def cluster(graph: Hypergraph, max_weight: int) -> np.ndarray:
    """Return each node's cluster, numbered from 0.

    Each node that is still alone joins the cluster that it is most strongly connected to, provided
    that their total weight stays within `max_weight`.
    """
    size = len(graph.node_weights)
    leaders, weights = np.arange(size).astype(np.int32), graph.node_weights.copy()
    ratings, rated = np.zeros(size, np.float32), np.empty(size + 1, np.int32)
    isolated = -1
    for node in range(size):
        weight = graph.node_weights[node]
        if weights[node] > weight:
            continue
        count = 0
        for pin in range(graph.node_starts[node], graph.node_starts[node + 1]):
            net = np.uint32(graph.nets[np.uint64(pin)])
            first, length = graph.net_starts[net], graph.net_starts[net + 1] - graph.net_starts[net]
            share = graph.net_weights[net] / np.float32(length - 1)
            if length > WINDOW:  # a large net adds little to a rating, so sample its nodes
                first += (length - WINDOW + 1) * node // size
                length = WINDOW
            for other in range(first, first + length):
                leader = np.uint32(leaders[np.uint32(graph.nodes[np.uint64(other)])])
                rated[np.uint64(count)] = leader
                count += ratings[leader] == 0
                ratings[leader] += share

        best, best_rating = -1, np.float32(0)
        for leader in rated[:count]:
            rating = ratings[leader] / np.sqrt(np.float32(weights[leader]))
            ratings[leader] = 0
            if rating > best_rating and leader != node and weights[leader] + weight <= max_weight:
                best, best_rating = leader, rating
        if count == 0:  # nodes without nets affect only the balance, so group them together
            best = (
                isolated if isolated >= 0 and weights[isolated] + weight <= max_weight // 4 else -1
            )
            isolated = node if best < 0 else isolated
        if best >= 0:
            leaders[node] = best
            weights[best] += weight

    numbers, count = np.empty(size, np.int32), 0
    for node in range(size):
        numbers[node] = count
        count += leaders[node] == node
    for node in range(size):
        leaders[node] = numbers[leaders[node]]
    return leaders
