"""How well a model does on held-out edges."""

import math

import numpy as np

from grabi.partition.edges import SIDES
from grabi.partition.errors import GrabiError
from grabi.partition.graph import Graph
from grabi.trainer.model.model import Model


class Evaluation:
    """Held-out edges, matched once to a model's ids. All of a user's edges are at its owner."""

    def __init__(self, model: Model, held_out: Graph) -> None:
        self.graph, self.edges = held_out, held_out.edges
        self.users, self.items = (
            model.side(side).directory.find(held_out.side(side).fetch_ids()) for side in SIDES
        )

    def metrics(self, model: Model) -> dict[str, float]:
        edges = self.edges
        if edges.values is None:
            raise GrabiError("A model of ratings needs test edges that have values.")
        predicted = model.predict_numbers(self.users[edges.users], self.items[edges.items])
        errors = predicted.astype(np.float64) - edges.values
        squared, absolute = model.world.total([np.square(errors).sum(), np.abs(errors).sum()])
        count = self.graph.total_edges
        return {"rmse": math.sqrt(squared / count), "mae": absolute.item() / count}
