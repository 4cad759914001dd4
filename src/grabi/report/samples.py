"""A few users' recommendations, for the report."""

import numpy as np
import pyarrow as pa

from grabi.comm.route import all_to_all_tables
from grabi.data.directory import UNKNOWN
from grabi.data.graph import Graph
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.models.trained import TrainedModel
from grabi.serving.catalogue import Filter
from grabi.serving.retriever import Catalogues, QueryBatch, Retriever

USERS, ITEMS = 3, 5


def sample_recommendations(model: TrainedModel) -> pa.Table:
    """Make a few users' lists. Only their edges travel, where `recommend` would move them all.

    A report is shared, so it numbers the users, and marks the items that are users too. All ranks
    must call it.
    """
    graph, users = model.seen.graph, model.family.ranker.users
    count = min(USERS, len(users.directory))  # the first numbers are a hashed sample
    edges = graph.edges[: graph.starts("users")[np.searchsorted(graph.users.numbers, count)]]
    numbers = users.directory.owned[users.directory.owned < count]
    rows = numbers - users.directory.first
    history = model.seen.at_owners(Graph(graph.users, graph.items, edges)).pick(rows)

    ranker = Retriever(
        model, Catalogues.by_side(model, CpuScorer()), "users", Filter(), count, False
    )
    vectors, biases = users.at(rows, "vector", "bias")
    batch = QueryBatch(vectors, biases, rows == UNKNOWN, history.seen, history)
    best, scores = ranker.best(batch, ITEMS)
    found = best != UNKNOWN
    items = model.items.directory.fetch_ids(best[found])
    are_text = users.directory.id_type == model.items.directory.id_type == "string"
    columns = {
        "user": numbers[np.nonzero(found)[0]] + 1,
        "item": items,
        "is_user": (users.directory.find(items) != UNKNOWN) & are_text,  # integers meet by chance
        "score": scores[found],
    }
    mine = pa.table(columns)
    return pa.concat_tables([mine[:0], *all_to_all_tables(model.world, [mine] * model.world.size)])
