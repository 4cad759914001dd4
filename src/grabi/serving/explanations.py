"""Which of a user's own items count most towards a score. See docs/recommending.md."""

import numpy as np
import pyarrow as pa

from grabi.data.ids import from_numpy
from grabi.models.families.base import pairs_by_user
from grabi.serving.retriever import QueryBatch, Retriever
from grabi.serving.terms.base import Reasons


def with_reasons(
    table: pa.Table,
    retriever: Retriever,
    batch: QueryBatch,
    users: np.ndarray,
    items: np.ndarray,
    k: int,
) -> pa.Table:
    """Give each row of `table` a row for each of its k best reasons. All ranks must call it.

    Row n pairs the row `users[n]` of the batch with the item `items[n]`. A row without any reason
    stays, with blanks.
    """
    family, history = retriever.family, batch.history
    assert history is not None
    reasons = Reasons(family.explain(history, users, items), {})
    for term in retriever.terms:
        reasons = term.explained(reasons, batch.vectors, history, users, items)
    shown = reasons.more | ({"amount": reasons.amounts} if family.has_biases else {})

    found = [(np.empty(0, np.int64), np.empty(0, np.int64), *np.empty((1 + len(shown), 0)))]
    for user, (pairs, edges) in enumerate(pairs_by_user(history, users)):
        if (amounts := reasons.amounts[user]).size:
            totals = amounts.sum(1, keepdims=True)
            shares = amounts / np.where(totals, totals, np.inf)
            top = np.argsort(-shares, axis=1, kind="stable")[:, :k]
            rows = np.arange(pairs.start, pairs.stop).repeat(top.shape[1])
            tables = shares, *(some[user] for some in shown.values())
            picked = (np.take_along_axis(one, top, 1).ravel() for one in tables)
            found.append((rows, edges.start + top.ravel(), *picked))
    rows, chosen, *numbers = map(np.concatenate, zip(*found, strict=True))

    because = family.items.directory.fetch_typed_ids(history.edges.items[chosen])
    columns = {"because": because}
    for name, column in zip(["share", *shown], numbers, strict=True):
        columns[name] = from_numpy(column.astype(np.float32))
    rows = np.concatenate([rows, np.setdiff1d(np.arange(len(table)), rows)])
    order = np.argsort(rows, kind="stable")
    places, rows = pa.array(order, mask=order >= len(because)), rows[order]
    table = table.take(rows)
    for name, column in columns.items():
        table = table.append_column(name, column.take(places))
    if family.has_biases:
        biases = family.scale.scale * family.items.fetch(items, "bias")[0]
        table = table.append_column("bias", from_numpy(biases[rows]))
    if family.has_biases and history.priors:
        priors = family.explain_prior(history, users, items).astype(np.float32)
        table = table.append_column("prior", from_numpy(priors[rows]))
    return table
