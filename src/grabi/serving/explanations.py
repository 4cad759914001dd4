"""Which of a user's own items count most towards a score. See docs/recommending.md."""

import numpy as np
import pyarrow as pa

from grabi.data.ids import from_numpy
from grabi.models.families.base import pairs_by_user
from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges


def with_reasons(
    table: pa.Table,
    model: TrainedModel,
    history: UserEdges,
    users: np.ndarray,
    items: np.ndarray,
    k: int,
) -> pa.Table:
    """Give each row of `table` a row for each of its k best reasons. All ranks must call it.

    Row n pairs the row `users[n]` of `history` with the item `items[n]`. A row without any reason
    stays, with blanks.
    """
    family = model.family.ranker
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))]
    tables = zip(pairs_by_user(history, users), family.explain(history, users, items), strict=True)
    for (pairs, edges), amounts in tables:
        if amounts.size:
            totals = amounts.sum(1, keepdims=True)
            shares = amounts / np.where(totals, totals, np.inf)
            top = np.argsort(-shares, axis=1, kind="stable")[:, :k]
            rows = np.arange(pairs.start, pairs.stop).repeat(top.shape[1])
            picked = (np.take_along_axis(some, top, 1).ravel() for some in (shares, amounts))
            found.append((rows, edges.start + top.ravel(), next(picked), next(picked)))
    rows, reasons, shares, amounts = map(np.concatenate, zip(*found, strict=True))

    because = model.items.directory.fetch_typed_ids(history.edges.items[reasons])
    columns = {"because": because, "share": from_numpy(shares.astype(np.float32))}
    if family.has_biases:
        columns["amount"] = from_numpy(amounts.astype(np.float32))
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
