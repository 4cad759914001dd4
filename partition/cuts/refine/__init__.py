"""The `refine` cut: multilevel hypergraph partitioning on rank 0, which rarely splits a u."""

import math

import numpy as np

from grabi.comm.route import Route
from grabi.config.cuts import Refine
from grabi.data.hashing import salt
from grabi.native import arrays
from grabi.partition.cuts.base import Assignment, Piece
from grabi.partition.cuts.refine.hypergraph import from_nets
from grabi.partition.cuts.refine.multilevel import partition_graph

# Fractions of a shard's edges. A u with more than HUB is split into nodes of HUB_NODE, which pack
# well.
HUB, HUB_NODE = 1 / 4, 1 / 64


def assign(cut: Refine, piece: Piece) -> Assignment:
    graph = piece.graph
    route = Route(graph.group, np.zeros(len(piece.v), np.int16))
    degrees = Route(graph.group, np.zeros(len(piece.degrees), np.int16)).send(piece.degrees)
    v = route.send(arrays.take(graph.items.numbers, piece.v))
    assigned = np.empty(0, np.int16)
    if len(v):
        assigned = _cut(cut, degrees, v, len(graph.items.directory), piece.shards, piece.seed)
    return Assignment(route.reply(assigned))


def _cut(
    cut: Refine, degrees: np.ndarray, v: np.ndarray, nets: int, shards: int, seed: int
) -> np.ndarray:
    """Return each edge's shard, given the degree of every u and the v of every edge."""
    mean = len(v) / shards
    cap = max(math.ceil(mean), math.floor((1 + cut.imbalance) * mean))
    weights = _split_hubs(
        degrees, np.where(degrees > HUB * mean, math.ceil(HUB_NODE * mean), degrees)
    )
    nodes = np.arange(len(weights), dtype=np.int32)
    starts = arrays.offsets(v, nets)
    pins = arrays.grouped(np.repeat(nodes, weights), v, starts)
    graph = from_nets(starts, pins, np.ones(nets, np.float32), nodes, weights)
    shard_of_node = partition_graph(graph, shards, cap, np.random.default_rng(salt(seed, "refine")))
    return _enforce_cap(np.repeat(shard_of_node.astype(np.int16), weights), weights, shards, cap)


def _split_hubs(degrees: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Split each u into nodes of at most `limits[u]` edges, and return the nodes' edge counts."""
    counts = -(-degrees // limits)
    weights = np.repeat(limits, counts)
    weights[np.cumsum(counts) - 1] = degrees - (counts - 1) * limits
    return weights


def _enforce_cap(assigned: np.ndarray, weights: np.ndarray, shards: int, cap: int) -> np.ndarray:
    """Move single edges out of shards that exceed `cap`, those of the heaviest nodes first."""
    slack = cap - np.diff(arrays.offsets(assigned, shards))
    if (slack >= 0).all():
        return assigned
    order = np.lexsort((-np.repeat(weights, weights), assigned))
    firsts = np.cumsum(cap - slack) - (cap - slack)
    excess = np.concatenate(
        [order[first : first + max(0, -left)] for first, left in zip(firsts, slack, strict=True)]
    )
    emptiest = np.argsort(-slack, kind="stable")
    assigned[excess] = emptiest[
        np.searchsorted(np.cumsum(slack[emptiest].clip(0)), np.arange(len(excess)), "right")
    ]
    return assigned
