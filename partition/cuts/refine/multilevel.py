"""Coarsen, cut the small graph well, and improve the cut at each level on the way back."""

import numpy as np

from grabi.native import threads
from grabi.partition.cuts.refine.anneal import WAYS, anneal
from grabi.partition.cuts.refine.coarsen import cluster
from grabi.partition.cuts.refine.hypergraph import Hypergraph

COARSEST = 200  # nodes per part
HEAVIEST = 1 / 20  # of a part, for a cluster
MOST_ATTEMPTS = 8
# The q of each pass: on the coarsest graph, on each finer one, and on the graph itself.
FIRST = np.linspace(0.9, 0.05, 16)
MIDDLE = np.linspace(0.6, 0.05, 3)
LAST = np.linspace(0.6, 0.05, 5)


def divide(graph: Hypergraph, shards: int, cap: int, random: np.random.Generator) -> np.ndarray:
    """Each node's shard. More than WAYS shards are reached by dividing the parts again."""
    if shards == 1 or graph.size == 0:
        return np.zeros(graph.size, np.int32)
    sizes = np.array([len(some) for some in np.array_split(np.arange(shards), min(WAYS, shards))])
    # Each round of division may use an equal share of the slack that is left.
    mean = graph.node_weights.sum() / shards
    slack = max(1, cap / mean) ** (1 / np.ceil(np.log2(shards) / np.log2(WAYS)))
    parts = _multilevel(graph, sizes * mean * slack, random)
    if shards <= WAYS:
        return parts

    def again(task: tuple[int, np.random.Generator]) -> np.ndarray:
        inside = parts == task[0]
        part = graph.contracted(np.where(inside, inside.cumsum() - 1, -1).astype(np.int32))
        return divide(part, sizes[task[0]], cap, task[1])

    homes = np.empty_like(parts)
    for part, found in enumerate(threads.each(again, enumerate(random.spawn(len(sizes))))):
        homes[parts == part] = sizes[:part].sum() + found
    return homes


def _multilevel(graph: Hypergraph, caps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    levels, pins = [], len(graph.nets)
    while graph.size > COARSEST * len(caps):
        clusters = cluster(graph, int(HEAVIEST * caps.min()))
        if clusters.max() > 0.8 * graph.size:
            break
        levels.append((graph, clusters))
        graph = graph.contracted(clusters)

    # The first pass streams the nodes as bifennel does. A tenth of them, placed by chance, make
    # the attempts differ; together they may cost about as much as one on the full graph.
    shape = np.clip(pins // max(1, len(graph.nets)), 2, MOST_ATTEMPTS), graph.size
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
