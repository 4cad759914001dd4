"""Trivial models, which say whether a metric is any good."""

from dataclasses import replace

import numpy as np

from grabi.config.algorithms import ALS
from grabi.data.edges import SIDES, other
from grabi.native.jit import jit
from grabi.serving.embedding import Embedding
from grabi.serving.model import TrainedModel
from grabi.serving.scale import Scale

BIAS_ROUNDS = 3


def popularity(model: TrainedModel) -> TrainedModel:
    """Ranks items by their number of edges."""
    biases = {"users": np.zeros(len(model.users.degrees)), "items": model.items.degrees}
    return _of_biases(model, Scale(), biases)


def biases_only(model: TrainedModel) -> TrainedModel:
    """The mean, plus a penalized offset for each user and item."""
    graph = model.pairs.graph
    edges, world = graph.edges, model.world
    assert edges.values is not None
    mean = world.all_sum(edges.values.sum(dtype=np.float64)) / graph.total_edges
    tables, local = {}, {side: np.zeros(len(graph.side(side))) for side in SIDES}
    for side in ("items", "users") * BIAS_ROUNDS:
        vertices, theirs = graph.side(side), local[other(side)] + mean
        sums = _residual_sums(
            edges.ends(side), edges.ends(other(side)), edges.values, theirs, len(vertices)
        )
        route, rows = vertices.directory.visit(vertices.numbers)
        degrees = model.side(side).degrees
        tables[side] = np.bincount(rows, route.send(sums), len(degrees)) / (degrees + ALS.bias_reg)
        local[side] = route.reply(tables[side][rows])
    return _of_biases(model, Scale(mean, 1.0, model.scale.low, model.scale.high), tables)


def _of_biases(model: TrainedModel, scale: Scale, biases: dict[str, np.ndarray]) -> TrainedModel:
    def side(name: str) -> Embedding:
        known, bias = model.side(name), biases[name].astype(np.float32)
        vectors = np.zeros((len(bias), 1), np.float32)
        return Embedding(
            known.directory, {"degree": known.degrees, "bias": bias, "vector": vectors}
        )

    return replace(model, scale=scale, users=side("users"), items=side("items"))


@jit
def _residual_sums(
    ends: np.ndarray, others: np.ndarray, values: np.ndarray, offsets: np.ndarray, count: int
) -> np.ndarray:
    sums = np.zeros(count)
    for edge in range(len(ends)):
        sums[np.uint32(ends[edge])] += values[edge] - offsets[np.uint32(others[edge])]
    return sums
