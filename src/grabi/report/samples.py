"""A few users' recommendations, for the report."""

import numpy as np
import pyarrow as pa

from grabi.comm.route import Route
from grabi.data.directory import UNKNOWN
from grabi.native import arrays
from grabi.serving.lists import Lists
from grabi.serving.model import TrainedModel
from grabi.serving.server import Askers, Server

USERS, ITEMS = 3, 5


def sample_recommendations(model: TrainedModel) -> pa.Table:
    """On rank 0. Only these users' pairs travel, where `recommend` would move them all."""
    world, graph = model.world, model.pairs.graph
    count = min(USERS, len(model.users.directory))  # the first numbers are a hashed sample
    edges = graph.edges[: graph.starts("users")[np.searchsorted(graph.users.numbers, count)]]
    route = Route(world, np.zeros(len(edges), np.int32))
    users = route.send(graph.users.numbers[edges.users])
    items = route.send(graph.items.numbers[edges.items])
    numbers = np.arange(count * (world.rank == 0), dtype=np.int32)
    starts = arrays.offsets(users, len(numbers))
    seen = Lists(starts, arrays.grouped(items, users, starts))

    vectors, biases = model.users.fetch(numbers, "vector", "bias")
    askers = Askers(vectors, biases, numbers == UNKNOWN, seen)
    best, scores = Server(model).ranker("users").best(askers, ITEMS)
    found = best != UNKNOWN
    user_ids = model.users.directory.fetch_ids(numbers[np.nonzero(found)[0]])
    return pa.table(
        {
            "user": user_ids,
            "item": model.items.directory.fetch_ids(best[found]),
            "score": scores[found],
        }
    )
