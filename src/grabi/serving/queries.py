"""Recommendations and neighbours, as tables of the user's own ids. Every rank yields its share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.notices import notify
from grabi.comm.route import Route
from grabi.data.directory import UNKNOWN, Directory, owners_of
from grabi.data.edges import other
from grabi.data.graph import Graph
from grabi.data.hashing import keys_of
from grabi.data.ids import types_that_keep
from grabi.native import arrays
from grabi.serving.fold_in import fold_in
from grabi.serving.model import Model
from grabi.serving.ranking import Candidates, query_blocks
from grabi.serving.seen import Lists

Ids: TypeAlias = pa.LargeStringArray


@dataclass
class Query:
    """Lists of ids may be given on any of the ranks. `ids=None` asks about every vertex."""

    side: str
    ids: Ids | None
    k: int
    allow: Ids | None = None
    deny: Ids | None = None
    keep_seen: bool = False
    flag_fallback: bool = False


def recommendations(model: Model, query: Query, history: Graph | None = None) -> Iterator[pa.Table]:
    """With a `history`, its edges replace whatever the model knows of the users."""
    side, partners = query.side, model.side(other(query.side)).directory
    ranker = model.ranker(side, _allowed(partners, query))
    known = history.users.directory if history else model.side(side).directory
    ids, rows = _asked(known, query.ids)
    if history:
        vectors, biases, seen = fold_in(model, history)
        vectors, biases = (
            np.concatenate([t, np.zeros((1, *t.shape[1:]), t.dtype)]) for t in (vectors, biases)
        )
        cold = np.diff(seen.pick(rows).starts) == 0
    else:
        cold = rows == UNKNOWN
    if count := model.world.all_sum(cold.sum()):
        fallback = "the biases alone" if ranker.falls_back_on_biases else "popularity"
        notify(
            model.world,
            f"Nothing is known of {count:,} of the {side}, whose lists follow {fallback}.",
            warning=True,
        )

    def best(block: slice) -> tuple[np.ndarray, np.ndarray]:
        if not history:
            return ranker.known(
                np.where(cold[block], UNKNOWN, rows[block] + known.first), query.k, query.keep_seen
            )
        excluded = Lists.empty(len(rows[block])) if query.keep_seen else seen.pick(rows[block])
        return ranker.rank(
            vectors[rows[block]], biases[rows[block]], cold[block], excluded, query.k
        )

    from_history = history and query.ids is None
    id_type = (known if from_history else model.side(side).directory).id_type
    names = side.removesuffix("s"), other(side).removesuffix("s")
    typed, flags = _typed(ids, id_type, known), cold if query.flag_fallback else None
    yield from _tables(names, typed, ranker.candidates, query.k, best, flags)


def neighbours(model: Model, query: Query) -> Iterator[pa.Table]:
    """The vertices of the same side with the highest cosine. An unknown id has none."""
    embedding = model.side(query.side)
    directory, norms = embedding.directory, np.linalg.norm(embedding.vectors, axis=1, keepdims=True)
    units = embedding.vectors / np.where(norms > 0, norms, 1)
    candidates = Candidates(
        model.scorer, directory, units, np.zeros(len(units), np.float32), _allowed(directory, query)
    )
    ids, rows = _asked(directory, query.ids)
    if count := model.world.all_sum((rows == UNKNOWN).sum()):
        notify(
            model.world,
            f"The model has not seen {count:,} of the {query.side}, which are left out.",
            warning=True,
        )
    ids, rows = ids.filter(rows != UNKNOWN), rows[rows != UNKNOWN]

    def best(block: slice) -> tuple[np.ndarray, np.ndarray]:
        themselves = Lists(np.arange(len(rows[block]) + 1), directory.owned[rows[block]])
        return candidates.best(units[rows[block]], themselves, query.k)

    yield from _tables(
        (query.side.removesuffix("s"), "similar"), directory.typed(ids), candidates, query.k, best
    )


def _asked(directory: Directory, ids: Ids | None) -> tuple[Ids, np.ndarray]:
    """The ids that this rank answers for, and their rows in its tables."""
    if ids is None:
        rows = pc.sort_indices(directory.typed(directory.ids)).to_numpy().astype(np.int64)
        return directory.ids.take(rows), rows
    mine = Route(directory.group, owners_of(keys_of(ids), directory.group.size)).send_text(ids)
    return mine, directory.rows_of(mine)


def _allowed(directory: Directory, query: Query) -> np.ndarray | None:
    if query.allow is None and query.deny is None:
        return None
    allowed = np.full(len(directory.ids), query.allow is None)
    for ids, verdict in ((query.allow, True), (query.deny, False)):
        if ids is not None:
            rows = _asked(directory, ids)[1]
            if count := directory.group.all_sum((rows == UNKNOWN).sum()):
                notify(
                    directory.group,
                    f"{count:,} of the ids in {'allow' if verdict else 'deny'} are unknown.",
                    warning=True,
                )
            allowed[rows[rows != UNKNOWN]] = verdict
    return allowed


def _typed(ids: Ids, id_type: str, directory: Directory) -> pa.Array:
    """In the model's type, unless some unknown id would not survive that."""
    return (
        ids.cast(id_type)
        if all(directory.group.all_gather(id_type in types_that_keep(ids)))
        else ids
    )


def _tables(
    names: tuple[str, str],
    ids: pa.Array,
    candidates: Candidates,
    k: int,
    best: Callable[[slice], tuple[np.ndarray, np.ndarray]],
    fallback: np.ndarray | None = None,
) -> Iterator[pa.Table]:
    for block in query_blocks(candidates, len(ids), k) or [slice(0, 0)]:
        numbers, scores = best(block)
        found = numbers != UNKNOWN
        rows, places = np.nonzero(found)
        chosen = numbers[found]
        partners = candidates.directory.fetch_ids(
            arrays.distinct(chosen, len(candidates.directory))
        )
        columns = [
            ids[block].take(rows),
            candidates.directory.typed(partners).take(chosen),
            places.astype(np.int32) + 1,
            scores[found],
        ]
        table = pa.table(columns, [*names, "rank", "score"])
        yield (
            table if fallback is None else table.append_column("fallback", [fallback[block][rows]])
        )
