"""Recommendations and neighbours, as tables of the user's own ids. Every rank yields its share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.notices import notify
from grabi.data.directory import UNKNOWN, Directory, route_to_owners
from grabi.data.edges import other
from grabi.data.ids import from_numpy, take, to_numpy, types_that_keep
from grabi.native.jit import jit
from grabi.serving.catalogue import Catalogue, Filter
from grabi.serving.fold_in import fold_in
from grabi.serving.history import History
from grabi.serving.seen import Lists
from grabi.serving.server import Askers, Server

Ids: TypeAlias = pa.LargeStringArray
Typed: TypeAlias = np.ndarray | pa.Array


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


def recommendations(
    server: Server, query: Query, history: History | None = None
) -> Iterator[pa.Table]:
    """With a `history`, its edges replace whatever the model knows of the users."""
    model, side = server.model, query.side
    known = history.users if history else model.side(side).directory
    id_type = (known if query.ids is None else model.side(side).directory).id_type
    ids, rows = _asked(known, query.ids, id_type)
    ranker = server.ranker(side, _filter(model.side(other(side)).directory, query), len(rows))
    folded = fold_in(server, history) if history else None

    cold = rows == UNKNOWN
    if folded:
        cold[~cold] = folded.cold[rows[~cold]]
    if count := model.world.all_sum(np.count_nonzero(cold)):
        fallback = "the biases alone" if model.scale.falls_back_on_biases else "popularity"
        message = f"Nothing is known of {count:,} of the {side}, whose lists follow {fallback}."
        notify(model.world, message, warning=True)

    def best(block: slice) -> tuple[np.ndarray, np.ndarray]:
        if folded:
            return ranker.best(_picked(folded, rows[block], query.keep_seen), query.k)
        return ranker.best(server.askers(side, rows[block], query.keep_seen), query.k)

    names = side.removesuffix("s"), other(side).removesuffix("s")
    return _tables(
        names, ids, ranker.catalogue, query.k, best, cold if query.flag_fallback else None
    )


def neighbours(server: Server, query: Query) -> Iterator[pa.Table]:
    """The vertices of the same side with the highest cosine. An unknown id has none."""
    everyone = server.catalogues[query.side].by_cosine
    directory = everyone.directory
    ids, rows = _asked(directory, query.ids, directory.id_type)
    if count := directory.group.all_sum(np.count_nonzero(rows == UNKNOWN)):
        message = f"The model has not seen {count:,} of the {query.side}, which are left out."
        notify(directory.group, message, warning=True)
        rows = rows[rows != UNKNOWN]
        ids = _rows_of(directory.quick_ids, rows)
    catalogue = everyone.filtered(_filter(directory, query), len(rows))

    def best(block: slice) -> tuple[np.ndarray, np.ndarray]:
        themselves = Lists(np.arange(len(rows[block]) + 1), rows[block] + directory.first)
        return catalogue.best(everyone.vectors[rows[block]], themselves, query.k)

    return _tables((query.side.removesuffix("s"), "similar"), ids, catalogue, query.k, best)


def _asked(directory: Directory, ids: Ids | None, id_type: str) -> tuple[Typed, np.ndarray]:
    """The ids that this rank answers for, and their rows in its tables.

    They come back as `id_type`, unless some unknown id would not survive that.
    """
    if ids is None:
        if len(directory.ids) == 1:  # such as a visitor
            return directory.quick_ids, np.zeros(1, np.int32)
        rows = to_numpy(pc.sort_indices(directory.typed_ids)).astype(np.int32)
    else:
        ids = route_to_owners(directory.group, ids).send_text(ids)
        rows = directory.rows_of(ids)
        if id_type != directory.id_type or directory.group.all_sum(
            np.count_nonzero(rows == UNKNOWN)
        ):
            survive = all(directory.group.all_gather(id_type in types_that_keep(ids)))
            return ids.cast(id_type) if survive else ids, rows
    return _rows_of(directory.quick_ids, rows), rows


def _rows_of(ids: Typed, rows: np.ndarray) -> Typed:
    return ids[rows] if isinstance(ids, np.ndarray) else take(ids, rows)


def _filter(directory: Directory, query: Query) -> Filter:
    def rows_of(ids: Ids | None, key: str) -> np.ndarray | None:
        if ids is None:
            return None
        rows = directory.rows_of(route_to_owners(directory.group, ids).send_text(ids))
        if count := directory.group.all_sum(np.count_nonzero(rows == UNKNOWN)):
            notify(directory.group, f"{count:,} of the ids in {key} are unknown.", warning=True)
        return rows[rows != UNKNOWN]

    return Filter(rows_of(query.allow, "allow"), rows_of(query.deny, "deny"))


def _picked(askers: Askers, rows: np.ndarray, keep_seen: bool) -> Askers:
    """Some of the askers, with a cold one for each UNKNOWN row."""
    known = rows != UNKNOWN
    vectors, biases = (np.zeros((len(rows), *t.shape[1:]), t.dtype) for t in askers[:2])
    vectors[known], biases[known] = askers.vectors[rows[known]], askers.biases[rows[known]]
    seen = askers.excluded.pick(rows)
    cold = seen.starts[1:] == seen.starts[:-1]
    return Askers(vectors, biases, cold, Lists.empty(len(rows)) if keep_seen else seen)


def _tables(
    names: tuple[str, str],
    ids: Typed,
    catalogue: Catalogue,
    k: int,
    best: Callable[[slice], tuple[np.ndarray, np.ndarray]],
    fallback: np.ndarray | None = None,
) -> Iterator[pa.Table]:
    for block in catalogue.query_blocks(len(ids), k) or [slice(0, 0)]:
        rows, numbers, ranks, scores = _flattened(*best(block), block.start)
        partners = catalogue.directory.fetch_typed_ids(numbers)
        columns = [take(ids, rows), partners, from_numpy(ranks), from_numpy(scores)]
        table = pa.Table.from_arrays(columns, [*names, "rank", "score"])
        if fallback is not None:
            flags = from_numpy(fallback[rows].view(np.uint8)).cast(pa.bool_())
            table = table.append_column("fallback", flags)
        yield table


@jit
def _flattened(numbers: np.ndarray, scores: np.ndarray, first_row: int) -> tuple[np.ndarray, ...]:
    """The row, number, rank and score of each result that was found."""
    rows, found = np.empty(numbers.size, np.int32), np.empty(numbers.size, np.int32)
    ranks, worth, count = np.empty_like(rows), np.empty(numbers.size, np.float32), 0
    for row in range(len(numbers)):
        for place, number in enumerate(numbers[row]):
            if number != UNKNOWN:
                rows[count], found[count] = first_row + row, number
                ranks[count], worth[count] = place + 1, scores[row, place]
                count += 1
    return rows[:count], found[:count], ranks[:count], worth[:count]
