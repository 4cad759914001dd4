"""Recommendations and neighbours, as tables of the user's own ids. Every rank yields its share."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.data.directory import UNKNOWN, Directory, route_to_owners
from grabi.data.edges import other
from grabi.data.ids import from_numpy, take, to_numpy, types_that_keep
from grabi.native.jit import jit
from grabi.serving.asking import Asking, Ids, Query, Typed
from grabi.serving.catalogue import Catalogue, Filter
from grabi.serving.explanations import reasons_for
from grabi.serving.history import History
from grabi.serving.lists import Lists, Pasts
from grabi.serving.server import Server


def recommendations(
    server: Server, query: Query, history: History | None = None
) -> Iterator[pa.Table]:
    """A user who is not in the `history` is answered as if there were none."""
    model, side = server.model, query.side
    require(not (query.because and side == "items"), "because can act only on lists for users.")
    trained, partners = model.side(side).directory, model.side(other(side)).directory
    known = history.users if history else trained
    ids, rows = _asked(known, query.ids, (known if query.ids is None else trained).id_type)
    ranker = server.ranker(side, filter_of(partners, query.allow, query.deny), len(rows))
    askers = Asking(server, query, history, ids, rows)
    names = side.removesuffix("s"), other(side).removesuffix("s")

    cold = 0
    for block in _blocks(ranker.catalogue, ids, query.k * (query.because or 1)):
        some, pasts = askers.block(block)
        cold += int(np.count_nonzero(some.cold))
        places, numbers, ranks, scores = _flattened(*ranker.best(some, query.k))
        table = _table(names, take(ids, places + block.start), partners, numbers, ranks, scores)
        if query.flag_fallback:
            flags = from_numpy(some.cold[places].view(np.uint8)).cast(pa.bool_())
            table = table.append_column("fallback", flags)
        if query.because and pasts:
            table = _with_reasons(server, table, pasts, places, numbers, query.because)
        yield table
    if count := model.world.all_sum(cold):
        fallback = "the biases alone" if model.scale.falls_back_on_biases else "popularity"
        message = f"Nothing is known of {count:,} of the {side}, whose lists follow {fallback}."
        notify(model.world, message, warning=True)


def explanation(server: Server, user: Ids, item: Ids, k: int) -> pa.Table:
    """On one rank, for one pair."""
    users, items = server.model.users.directory, server.model.items.directory
    require(len(user) == len(item) == 1, "explain takes one user and one item.")
    row, number = users.find(user), items.find(item)
    for role, found, given in (("user", row, user), ("item", number, item)):
        require(found[0] != UNKNOWN, f"The model has not seen the {role} {given[0].as_py()!r}.")
    pair = [users.fetch_typed_ids(row), items.fetch_typed_ids(number)]
    table, pasts = pa.Table.from_arrays(pair, ["user", "item"]), server.model.pairs.pasts.pick(row)
    return _with_reasons(server, table, pasts, np.zeros(1, np.int32), number, k)


def neighbours(server: Server, query: Query) -> Iterator[pa.Table]:
    """The vertices of the same side with the highest cosine. An unknown id has none."""
    require(not query.denied_pairs, "Pairs in deny can act only on recommendations.")
    require(query.ids is not None or not query.together, "together needs ids to take together.")
    everyone = server.catalogues[query.side].by_cosine
    directory, world = everyone.directory, everyone.directory.group
    ids, rows = _asked(directory, query.ids, directory.id_type)
    if count := world.all_sum(np.count_nonzero(rows == UNKNOWN)):
        message = f"The model has not seen {count:,} of the {query.side}, which are left out."
        notify(world, message, warning=True)
        rows = rows[rows != UNKNOWN]
        ids = _rows_of(directory.quick_ids, rows)
    catalogue = everyone.filtered(filter_of(directory, query.allow, query.deny), len(rows))
    names = query.side.removesuffix("s"), "similar"

    if query.together:
        members = [n for some in world.all_gather((rows + directory.first).tolist()) for n in some]
        centre = world.all_sum(everyone.vectors[rows].sum(0, keepdims=True))
        centre = centre[: world.rank == 0 and bool(members)] / (np.linalg.norm(centre) or 1)
        inside = Lists(np.array([0, len(members)])[: len(centre) + 1], np.array(members, np.int32))
        _, *found = _flattened(*catalogue.best(centre, inside, query.k))
        yield _table(names, pa.nulls(len(found[0])), directory, *found).drop_columns(names[0])
        return
    for block in _blocks(catalogue, ids, query.k):
        themselves = Lists(np.arange(len(rows[block]) + 1), rows[block] + directory.first)
        places, *found = _flattened(
            *catalogue.best(everyone.vectors[rows[block]], themselves, query.k)
        )
        yield _table(names, take(ids, places + block.start), directory, *found)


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


def filter_of(directory: Directory, allow: Ids | None, deny: Ids | None = None) -> Filter:
    def rows_of(ids: Ids | None, key: str) -> np.ndarray | None:
        if ids is None:
            return None
        world = directory.group
        ids = route_to_owners(world, ids).send_text(ids)
        rows = directory.rows_of(ids)
        unknown, count = world.all_sum([np.count_nonzero(rows == UNKNOWN), len(rows)])
        if unknown == count == 1:  # a filter must not fail open for a mistyped path
            (lone,) = (text for some in world.all_gather(ids.to_pylist()) for text in some)
            is_path = re.search(r"[/\\]|\.[a-z]{2,8}$", lone) or Path(lone[:200]).is_dir()
            require(
                lone.isdigit() or not world.from_rank0(bool(is_path)),
                f"{key}={lone:.200} is neither an id of the model nor a file of ids.",
            )
        if unknown:
            notify(world, f"{unknown:,} of the ids in {key} are unknown.", warning=True)
        return rows[rows != UNKNOWN]

    return Filter(rows_of(allow, "allow"), rows_of(deny, "deny"))


def _blocks(catalogue: Catalogue, ids: Typed, k: int) -> list[slice]:
    asked = max(catalogue.directory.group.all_gather(ids.nbytes // max(1, len(ids))))
    id_bytes = asked + 2 * catalogue.directory.id_bytes
    return catalogue.query_blocks(len(ids), k, id_bytes) or [slice(0, 0)]


def _table(
    names: tuple[str, str], askers: pa.Array, partners: Directory, *found: np.ndarray
) -> pa.Table:
    numbers, ranks, scores = found
    columns = [askers, partners.fetch_typed_ids(numbers), from_numpy(ranks), from_numpy(scores)]
    return pa.Table.from_arrays(columns, [*names, "rank", "score"])


def _with_reasons(
    server: Server, table: pa.Table, pasts: Pasts, users: np.ndarray, items: np.ndarray, k: int
) -> pa.Table:
    """A row for each reason of each row. One without any stays, with blanks."""
    model, reasons = server.model, reasons_for(server, pasts, users, items, k)
    because = model.items.directory.fetch_typed_ids(reasons.items)
    columns = {"because": because, "share": from_numpy(reasons.shares)}
    if model.algo.biased:
        columns["amount"] = from_numpy(reasons.amounts)
    rows = np.concatenate([reasons.pairs, np.setdiff1d(np.arange(len(table)), reasons.pairs)])
    order = np.argsort(rows, kind="stable")
    places = pa.array(order, mask=order >= len(because))
    table = table.take(rows[order])
    for name, column in columns.items():
        table = table.append_column(name, column.take(places))
    if model.algo.biased:
        biases = model.scale.scale * model.items.fetch(items, "bias")[0]
        table = table.append_column("bias", from_numpy(biases[rows[order]]))
    return table


@jit
def _flattened(numbers: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """The row, number, rank and score of each result that was found."""
    rows, found = np.empty(numbers.size, np.int32), np.empty(numbers.size, np.int32)
    ranks, worth, count = np.empty_like(rows), np.empty(numbers.size, np.float32), 0
    for row in range(len(numbers)):
        for place, number in enumerate(numbers[row]):
            if number != UNKNOWN:
                rows[count], found[count] = row, number
                ranks[count], worth[count] = place + 1, scores[row, place]
                count += 1
    return rows[:count], found[:count], ranks[:count], worth[:count]
