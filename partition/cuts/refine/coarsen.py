"""Joining nodes that share small nets, so that they can later move as one."""

import numpy as np

from grabi.native.jit import jit
from grabi.partition.cuts.refine.hypergraph import Hypergraph

WINDOW = 6  # the nodes of a net that are looked at


@jit
def cluster(graph: Hypergraph, heaviest: int) -> np.ndarray:
    """A cluster for each node. One that is still alone joins whichever it shares most with."""
    size = len(graph.node_weights)
    leaders, weights = np.arange(size).astype(np.int32), graph.node_weights.copy()
    ratings, rated = np.zeros(size, np.float32), np.empty(size + 1, np.int32)
    loner = -1
    for node in range(size):
        weight = graph.node_weights[node]
        if weights[node] > weight:
            continue
        count = 0
        for pin in range(graph.node_starts[node], graph.node_starts[node + 1]):
            net = np.uint32(graph.nets[np.uint64(pin)])
            first, length = graph.net_starts[net], graph.net_starts[net + 1] - graph.net_starts[net]
            share = graph.net_weights[net] / np.float32(length - 1)
            if length > WINDOW:  # a large net says little, so a few of its nodes will do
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
            if rating > best_rating and leader != node and weights[leader] + weight <= heaviest:
                best, best_rating = leader, rating
        if count == 0:  # nodes without nets are only ballast, and may as well be bundled
            best = loner if loner >= 0 and weights[loner] + weight <= heaviest // 4 else -1
            loner = node if best < 0 else loner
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
