"""Multilevel partitioning: coarsen, partition the coarsest graph, then refine level by level."""

import numpy as np

from grabi.native import threads
from grabi.partition.cuts.refine.anneal import WAYS, anneal
from grabi.partition.cuts.refine.coarsen import cluster
from grabi.partition.cuts.refine.hypergraph import Hypergraph

COARSEST = 200  # coarsening stops at this many nodes per part
MAX_CLUSTER_SHARE = 1 / 20  # of a part's weight
MAX_ATTEMPTS = 8
# The q of each pass: on the coarsest graph, on each finer one, and on the graph itself.
FIRST = np.linspace(0.9, 0.05, 16)
MIDDLE = np.linspace(0.6, 0.05, 3)
LAST = np.linspace(0.6, 0.05, 5)


def partition_graph(
    graph: Hypergraph, shards: int, cap: int, random: np.random.Generator
) -> np.ndarray:
    """Return each node's shard. For more than WAYS shards, the parts are split recursively."""
    if shards == 1 or graph.size == 0:
        return np.zeros(graph.size, np.int32)
    sizes = np.array([len(some) for some in np.array_split(np.arange(shards), min(WAYS, shards))])
    # Each round of division may use an equal share of the slack that is left.
    mean = graph.node_weights.sum() / shards
    slack = max(1, cap / mean) ** (1 / np.ceil(np.log2(shards) / np.log2(WAYS)))
    parts = _multilevel(graph, sizes * mean * slack, random)
    if shards <= WAYS:
        return parts

    def subdivide(task: tuple[int, np.random.Generator]) -> np.ndarray:
        inside = parts == task[0]
        part = graph.contracted(np.where(inside, inside.cumsum() - 1, -1).astype(np.int32))
        return partition_graph(part, sizes[task[0]], cap, task[1])

    shard_of_node = np.empty_like(parts)
    for part, found in enumerate(threads.each(subdivide, enumerate(random.spawn(len(sizes))))):
        shard_of_node[parts == part] = sizes[:part].sum() + found
    return shard_of_node


def _multilevel(graph: Hypergraph, caps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    levels, pins = [], len(graph.nets)
    while graph.size > COARSEST * len(caps):
        clusters = cluster(graph, int(MAX_CLUSTER_SHARE * caps.min()))
        if clusters.max() > 0.8 * graph.size:
            break
        levels.append((graph, clusters))
        graph = graph.contracted(clusters)

    # The first pass streams the nodes as bifennel does. A tenth of them start in random parts, so
    # that the attempts differ. All attempts together cost about as much as one on the full graph.
    shape = np.clip(pins // max(1, len(graph.nets)), 2, MAX_ATTEMPTS), graph.size
    attempts = np.where(
        random.random(shape) < 0.1, random.integers(len(caps), size=shape), -1
    ).astype(np.int32)
    parts = attempts[
        np.argmin(threads.each(lambda parts: anneal(graph, parts, caps, FIRST), attempts))
    ]
    while levels:
        graph, clusters = levels.pop()
        parts = parts[clusters]
        anneal(graph, parts, caps, MIDDLE if levels else LAST)
    return parts
