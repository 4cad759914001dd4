"""`update` and `forget`. Each returns a new model, and all ranks must call it."""

from dataclasses import replace

import numpy as np

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm.route import Route
from grabi.config.data import Data, seconds_of
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES, Edges
from grabi.data.graph import Graph
from grabi.data.hashing import salt, uniform
from grabi.data.ids import Ids, as_text
from grabi.data.readers import Input
from grabi.models.embedding import Embedding
from grabi.models.families import assembled
from grabi.models.families.base import Factorization
from grabi.models.links.building import Linker
from grabi.models.seen import Seen
from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges
from grabi.native import arrays
from grabi.updating.edge_table import EdgeTable
from grabi.updating.new_rows import NewRows, already_learned, merged

_REMEMBERED = 1000  # updates, whose rows are recognized if they come again
_EDGES_PER_ROW = 300  # the most old edges that are solved over for one new row
_REFRESHES = 6  # how often a user without new rows is solved again in one half-life
_NEARLY_ALL = 0.9
_TALLIES = ("degree", "likes", "popularity")


def updated(model: TrainedModel, source: Input, data: Data | None, again: bool) -> TrainedModel:
    """Merge new rows into the model's edges, and solve for the users and items that they touch.

    Rows that the model seems to have learned are left out, unless `again`.
    """
    algos, world = [part.algo for part in model.family.parts], model.world
    for algo in algos:
        require(algo.takes_updates, f"A model of {algo.name} cannot be updated. Train it again.")
    new = NewRows.read(source, data, model)
    digest, known = new.digest(), model.summary.get("updates", [])
    parts, rows = _with_ids_of(new.graph, model)
    table = EdgeTable.of(model.seen.graph, parts[0].users.directory, parts[0].items.directory)
    if not again:
        learned = already_learned(rows, table)
        learned |= digest in known or _of_the_old_log(rows, table, model)
        if count := world.all_sum(learned.sum()):
            said = f"Left out {count:,} rows that the model has learned already."
            notify(world, f"{said} If they are new all the same, pass again=true.", warning=True)
            rows = rows[~learned]
    if not (count := world.all_sum(len(rows))):
        return model

    before, (table, now) = table, merged(rows, table, new.data, model.fact("last_time"))
    seen = model.seen.of_graph(table.graph())
    users = np.union1d(rows.users, _aged_users(table, model, new.data, now, count))
    parts = [_with_tallies(_in_range(part, rows), seen) for part in parts]
    chosen = {"users": users.astype(np.int32), "items": _items_worth_solving(parts[0].items, rows)}
    parts = [_solved(part, seen, before, chosen) for part in parts]
    more = (len(parts[0].side(n).directory) - len(model.side(n).directory) for n in SIDES)
    notify(world, "Learned {:,} rows, with {:,} new users and {:,} new items.".format(count, *more))
    model = replace(model, family=assembled(parts), seen=seen).with_facts(last_time=now)
    return _relinked(model.with_summary({"updates": [*known, digest][-_REMEMBERED:]}))


def without(model: TrainedModel, ids: dict[str, Ids]) -> TrainedModel:
    """Remove some ids of either side, with their edges. Any rank may give them."""
    world, graph, parts = model.world, model.seen.graph, list(model.family.parts)
    for side, some in ids.items():
        directory = model.side(side).directory
        numbers = directory.find(some)
        if unknown := world.all_sum((numbers == UNKNOWN).sum()):
            notify(world, f"The model does not know {unknown:,} of these {side}.", warning=True)
        kept = np.ones(len(directory.ids), bool)
        kept[directory.visit(numbers[numbers != UNKNOWN])[1]] = False
        notify(world, f"Removed {world.all_sum((~kept).sum()):,} {side}.")

        stay = directory.fetch(kept, directory.find(graph.side(side).fetch_ids()))
        edges_kept = arrays.take(stay, graph.edges.ends(side))
        require(world.all_sum(edges_kept.sum()), "No edge would be left. Delete the model instead.")
        graph, (smaller, _) = graph.only(edges_kept), directory.only(directory.owned[kept])
        for number, part in enumerate(parts):
            columns = {name: column[kept] for name, column in part.side(side).columns.items()}
            parts[number] = replace(part, **{side: Embedding(smaller, columns)})  # type: ignore[arg-type]
    table = EdgeTable.of(graph, parts[0].users.directory, parts[0].items.directory)
    seen = model.seen.of_graph(table.graph())
    family = assembled([_with_tallies(part, seen) for part in parts])
    return _relinked(replace(model, family=family, seen=seen).with_facts())


def _with_ids_of(graph: Graph, model: TrainedModel) -> tuple[list[Factorization], Edges]:
    """The model's vectors with zeros for new ids, and the graph's rows at their users' owners."""
    parts, ends = list(model.family.parts), {}
    for side in SIDES:
        directory = model.side(side).directory
        ids = as_text(directory.spelled(graph.side(side).fetch_ids()))
        new = ids.filter(directory.find(ids) == UNKNOWN)
        if model.world.all_sum(len(new)):
            parts = [replace(p, **{side: p.side(side).extended(new, {})}) for p in parts]  # type: ignore[arg-type]
        ends[side] = parts[0].side(side).directory.find(ids)[graph.edges.ends(side)]
    users = parts[0].users.directory
    rows = Edges(**{name: getattr(graph.edges, name) for name in graph.edges.others} | ends)
    rows = rows.map(Route(model.world, users.owners(rows.users)).send)
    return parts, rows.with_columns(users=rows.users - users.first)


def _of_the_old_log(rows: Edges, table: EdgeTable, model: TrainedModel) -> np.ndarray | bool:
    """If the rows look like the whole log of a model without times: those whose pairs it has."""
    world, edges = model.world, model.seen.graph.total_edges
    if "times" in table.columns or world.all_sum(len(rows)) != model.fact("rows"):
        return False
    found = arrays.find_in_runs(table.starts, table.columns["items"], rows.users, rows.items)
    return world.all_sum(len(np.unique(found[found >= 0]))) >= _NEARLY_ALL * edges and found >= 0


def _with_tallies(part: Factorization, seen: Seen) -> Factorization:
    sides = {}
    for side in SIDES:
        own = {n: column for n, column in part.side(side).columns.items() if n not in _TALLIES}
        sides[side] = Embedding(part.side(side).directory, seen.tallies[side] | own)
    return replace(part, users=sides["users"], items=sides["items"])


def _in_range(part: Factorization, rows: Edges) -> Factorization:
    """Widen the range that predictions are clipped to, so that it holds the new ratings."""
    scale, ends = part.scale, part.users.directory.group.extremes(rows.floats)
    if scale.low is None or scale.high is None or not ends:
        return part
    return replace(
        part, scale=replace(scale, low=min(scale.low, ends[0]), high=max(scale.high, ends[1]))
    )


def _solved(
    part: Factorization, seen: Seen, before: EdgeTable, chosen: dict[str, np.ndarray]
) -> Factorization:
    """Solve for the `chosen` users, items, and users again, who can then use new items.

    If the model's vectors beat solved ones, they move only by what the new rows change in a solve.
    """
    edges, leads = {side: _edges_of(seen, side, chosen[side]) for side in SIDES}, {}
    for side in SIDES if part.beats_solving else ():
        old, rows = seen.of_graph(before.graph()), chosen[side]
        solved = part.solve(side, _edges_of(old, side, rows), rows, old)
        leads[side] = [*map(np.subtract, part.side(side).at(rows, "vector", "bias"), solved)]
    for side in ("users", "items", "users"):
        columns = dict(part.side(side).columns)
        solved = part.solve(side, edges[side], chosen[side], seen)
        for name, values, lead in zip(
            ("vector", "bias"), solved, leads.get(side, (0, 0)), strict=True
        ):
            columns[name] = columns[name].copy()
            columns[name][chosen[side]] = values + lead
        part = replace(part, **{side: Embedding(part.side(side).directory, columns)})  # type: ignore[arg-type]
    return part


def _edges_of(seen: Seen, side: str, rows: np.ndarray) -> UserEdges:
    """The edges of these rows of this rank's users, or of its items."""
    if side == "users":
        return seen.user_edges.pick(rows)
    graph, directory = seen.graph, seen.graph.items.directory
    are_chosen = np.zeros(len(directory.ids), bool)
    are_chosen[rows] = True
    theirs = arrays.take(directory.fetch(are_chosen, graph.items.numbers), graph.edges.items)
    return seen.at_owners(Graph(graph.users, graph.items, graph.edges[theirs]).flipped()).pick(rows)


def _aged_users(
    table: EdgeTable, model: TrainedModel, data: Data, now: float | None, rows: int
) -> np.ndarray:
    """A hashed sample of this rank's users, as ageing changes the equations of them all.

    It grows with the time that has passed, but its work is bounded by the number of new `rows`.
    """
    passed = (now or 0) - (model.fact("last_time") or 0)
    half_lives = passed / seconds_of(data.half_life) if data.half_life else 0
    share = min(_REFRESHES * half_lives, _EDGES_PER_ROW * rows / model.seen.graph.total_edges)
    draws = uniform(table.users.keys, salt(0, f"ageing at {now}"))
    return np.flatnonzero((draws < share) & (np.diff(table.starts) > 0))


def _items_worth_solving(items: Embedding, rows: Edges) -> np.ndarray:
    """This rank's rows of the items that new rows touch.

    A few rows hardly move an item with very many edges. It is solved only by a chance that follows
    their share, so that the work follows the new rows.
    """
    directory = items.directory
    counts = directory.add_up(rows.items, np.ones(len(rows), np.int64))
    draws = uniform(directory.keys + items.degrees.astype(np.uint64), salt(0, "update"))
    return np.flatnonzero(draws * items.degrees < _EDGES_PER_ROW * counts).astype(np.int32)


def _relinked(model: TrainedModel) -> TrainedModel:
    if not model.links:
        return model
    return replace(model, links=Linker(model).build(model.links.options))
