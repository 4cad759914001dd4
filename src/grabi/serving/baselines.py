"""Trivial models, which say whether a metric is any good."""

from dataclasses import replace

import numpy as np

from grabi.config.algorithms import ALS, IALS
from grabi.data.edges import SIDES, other
from grabi.native.jit import kernel
from grabi.serving.embedding import Embedding
from grabi.serving.model import TrainedModel
from grabi.serving.scale import Scale

BIAS_ROUNDS = 3


def popularity(model: TrainedModel, counted: np.ndarray | None = None) -> TrainedModel:
    """Ranks items by how many of the `counted` edges they have, or else of all."""
    counts = model.items.degrees if counted is None else model.pairs.count("items", counted)
    return _of_biases(
        model,
        Scale(low=-np.inf, high=np.inf),
        {"users": np.zeros(len(model.users.degrees)), "items": counts},
    )


def buying_again(model: TrainedModel, counted: np.ndarray | None) -> TrainedModel:
    """Ranks a user's own items by their weighted counts, and then the others by popularity."""
    popular = popularity(model, counted)
    most = max(model.world.all_gather(float(popular.items.biases.max(initial=0))))
    return replace(popular, algo=IALS(repeats=1000 * (1 + most)))


def biases_only(model: TrainedModel) -> TrainedModel:
    """The mean, plus a penalized offset for each user and item."""
    graph = model.pairs.graph
    edges, world = graph.edges, model.world
    assert edges.values is not None
    mean = world.all_sum(edges.values.sum(dtype=np.float64)) / graph.total_edges
    tables, local = {}, {side: np.zeros(len(graph.side(side))) for side in SIDES}
    for side in ("items", "users") * BIAS_ROUNDS:
        vertices, theirs = graph.side(side), local[other(side)] + mean
        sums = np.zeros(len(vertices))
        for some in edges.blocks():
            _add_residuals(some.ends(side), some.ends(other(side)), some.floats, theirs, sums)
        route, rows = vertices.directory.visit(vertices.numbers)
        degrees = model.side(side).degrees
        tables[side] = np.bincount(rows, route.send(sums), len(degrees)) / (degrees + ALS.bias_reg)
        local[side] = route.reply(tables[side][rows])
    return _of_biases(model, Scale(mean, 1.0, model.scale.low, model.scale.high), tables)


def _of_biases(model: TrainedModel, scale: Scale, biases: dict[str, np.ndarray]) -> TrainedModel:
    def side(name: str) -> Embedding:
        known, bias = model.side(name), biases[name].astype(np.float32)
        vectors = np.full((len(bias), 1), name == "users", np.float32)  # a zero user would be cold
        return Embedding(
            known.directory, {"degree": known.degrees, "bias": bias, "vector": vectors}
        )

    return replace(model, algo=ALS(), scale=scale, users=side("users"), items=side("items"))


@kernel
def _add_residuals(
    ends: np.ndarray, others: np.ndarray, values: np.ndarray, offsets: np.ndarray, sums: np.ndarray
) -> None:
    for edge in range(len(ends)):
        sums[np.uint32(ends[edge])] += values[edge] - offsets[np.uint32(others[edge])]
