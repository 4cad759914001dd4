"""Our own cut: multilevel hypergraph partitioning, with U kept whole where it can be."""

import math

import numpy as np

from grabi.comm.route import Route
from grabi.config.cuts import Refine
from grabi.data.hashing import salt
from grabi.native import arrays
from grabi.partition.cuts.base import Assignment, Piece
from grabi.partition.cuts.refine.hypergraph import from_nets
from grabi.partition.cuts.refine.multilevel import divide

# As shares of a shard: a u with more edges than HUB is cut into nodes small enough to pack well.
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
    mean = len(v) / shards
    cap = max(math.ceil(mean), math.floor((1 + cut.imbalance) * mean))
    weights = _split_hubs(
        degrees, np.where(degrees > HUB * mean, math.ceil(HUB_NODE * mean), degrees)
    )
    nodes = np.arange(len(weights), dtype=np.int32)
    starts = arrays.offsets(v, nets)
    pins = arrays.grouped(np.repeat(nodes, weights), v, starts)
    graph = from_nets(starts, pins, np.ones(nets, np.float32), nodes, weights)
    homes = divide(graph, shards, cap, np.random.default_rng(salt(seed, "refine")))
    return _trimmed(np.repeat(homes.astype(np.int16), weights), weights, shards, cap)


def _split_hubs(degrees: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The edges of each node: a run of at most `most[u]` of u's."""
    counts = -(-degrees // most)
    weights = np.repeat(most, counts)
    weights[np.cumsum(counts) - 1] = degrees - (counts - 1) * most
    return weights


def _trimmed(assigned: np.ndarray, weights: np.ndarray, shards: int, cap: int) -> np.ndarray:
    """Where whole nodes did not fit under the cap, the heaviest give up single edges."""
    room = cap - np.diff(arrays.offsets(assigned, shards))
    if (room >= 0).all():
        return assigned
    order = np.lexsort((-np.repeat(weights, weights), assigned))
    firsts = np.cumsum(cap - room) - (cap - room)
    spare = np.concatenate(
        [order[first : first + max(0, -left)] for first, left in zip(firsts, room, strict=True)]
    )
    roomiest = np.argsort(-room, kind="stable")
    assigned[spare] = roomiest[
        np.searchsorted(np.cumsum(room[roomiest].clip(0)), np.arange(len(spare)), "right")
    ]
    return assigned
