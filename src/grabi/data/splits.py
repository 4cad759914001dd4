"""Filter edges, and choose those to hold out. The results do not depend on the layout."""

import numpy as np

from grabi.base.errors import GrabiError, require
from grabi.config.data import USUAL_TIMES
from grabi.data import ids
from grabi.data.ages import unit_question
from grabi.data.graph import Graph
from grabi.data.hashing import uniform_pairs
from grabi.data.ingest import Reading
from grabi.data.readers.dates import TimeParser
from grabi.data.timeline import as_date
from grabi.native import arrays


def core(graph: Graph, least: dict[str, int]) -> Graph:
    """Return the k-core: repeatedly drop vertices with fewer than `least[side]` distinct edges."""
    sides = [side for side, count in least.items() if count > 1]
    while sides:
        pairs = graph
        if graph.group.all_sum((repeats := graph.edges.repeats()).sum()):
            pairs = Graph(graph.users, graph.items, graph.edges[~repeats])
        enough = [
            arrays.take(pairs.degrees(side) >= least[side], graph.edges.ends(side))
            for side in sides
        ]
        kept = np.logical_and.reduce(enough)
        if not graph.group.all_sum((~kept).sum()):
            break
        graph = graph.only(kept)
    require(graph.total_edges, "No edges are left after data.min_user and data.min_item.")
    return graph


def pair_draws(graph: Graph, salt: np.uint64, symmetric: bool) -> np.ndarray:
    """Return a number in [0, 1) per edge. If `symmetric`, (a, b) and (b, a) get the same one."""
    if not symmetric:
        return graph.draw(salt)
    edges = graph.edges
    mirrored = uniform_pairs(graph.items.keys, graph.users.keys, edges.items, edges.users, salt)
    return (graph.draw(salt) + mirrored) % 1


def choose_held(
    graph: Graph, rule: str, share: float, salt: np.uint64, symmetric: bool = False
) -> tuple[Graph, np.ndarray]:
    """Choose the edges to hold out. Return the graph, whose edges may have moved, and a mask."""
    if rule == "random" and symmetric:
        return graph, pair_draws(graph, salt, symmetric) < share
    if rule == "random":
        return graph, np.concatenate([draws < share for draws in graph.draws(salt)])
    if rule == "last":
        graph = graph.send_to_owners()
    held = _last_per_user(graph, salt) if rule == "last" else latest(graph, share)
    require(
        graph.group.all_sum(held.sum()),
        f"data.split={rule} holds out nothing: there are too few edges or distinct times.",
    )
    return graph, held


def later_than(moment: str, graph: Graph, reading: Reading) -> np.ndarray:
    """Mark the rows after `data.split_at`. Without a zone, it is a time on the log's own clock."""
    data, world, timeline = reading.data, graph.group, reading.timeline
    assert graph.edges.times is not None
    first, last = map(timeline.seconds_at, world.extremes(graph.edges.times) or (0, 0))
    if reading.lacks_time_unit or (reading.times.has_numbers and last < USUAL_TIMES[0]):
        data = data.replace(time_unit=data.time_unit or "s")  # a number's size says nothing
    elif data.time_unit:
        data = data.replace(time_unit=None).with_defaults(time_unit=data.time_unit)
    parser = TimeParser("data.split_at", data)
    parser.inspect([moment])
    (seconds,) = parser.seconds(ids.text_of(moment))
    require(np.isfinite(seconds), f"data.split_at={moment:.40} is not a date or a number.")
    is_local = not parser.is_numeric or parser.detected_unit == "yyyymmdd"
    if is_local and not parser.zones:
        seconds -= reading.times.zones.offset_at(float(seconds), world)

    held = graph.edges.times > timeline.step_at(seconds)
    if 0 < (count := world.all_sum(held.sum())) < graph.total_edges:
        return held
    span = f"from {as_date(first)} to {as_date(last)}"
    if reading.lacks_time_unit:
        if not parser.is_numeric:
            raise unit_question("data.split_at", first, last)
        span = f"from {first:.15g} to {last:.15g}"
    raise GrabiError(
        f"{'Every' if count else 'No'} row is later than data.split_at={moment}. "
        f"The times run {span}.{' See data.time_unit.' if reading.times.has_numbers else ''}"
    )


def _last_per_user(graph: Graph, salt: np.uint64) -> np.ndarray:
    """Mark each user's latest edge and its duplicates, unless the user has no other edge.

    A hash breaks ties between equal times.
    """
    edges, starts = graph.edges, graph.starts("users")
    assert edges.times is not None
    if not len(edges):
        return np.zeros(0, bool)
    held = edges.times == np.maximum.reduceat(edges.times, starts[:-1])[edges.users]
    chosen = arrays.best_of_runs(edges.users, np.where(held, graph.draw(salt), np.float64(-1)))
    held &= edges.items == edges.items[chosen][edges.users]
    return held & ~np.logical_and.reduceat(held, starts[:-1])[edges.users]


def latest(graph: Graph, share: float) -> np.ndarray:
    """Mark the newest edges: at most `share` of all, without separating edges of equal time."""
    assert graph.edges.times is not None
    group, times = graph.group, np.sort(graph.edges.times)
    first, late = group.extremes(times) or (0, 0)
    early = first - 1
    while late - early > 1:
        cutoffs = [early + (late - early) * n // 256 for n in range(257)]
        after = group.all_sum(len(times) - np.searchsorted(times, cutoffs, "right"))
        enough = int(np.argmax(after <= share * graph.total_edges))
        early, late = cutoffs[max(enough - 1, 0)], cutoffs[enough]
    return graph.edges.times > late
