"""Which edges are dropped, and which held out. Ids, times and the seed decide, never the layout."""

import numpy as np

from grabi.base.errors import require
from grabi.data.graph import Graph
from grabi.native import arrays


def core(graph: Graph, least: dict[str, int]) -> Graph:
    """Drop vertices with too few edges, again and again, until all that remain have enough."""
    sides = [side for side, count in least.items() if count > 1]
    while sides:
        enough = [
            arrays.take(graph.degrees(side) >= least[side], graph.edges.ends(side))
            for side in sides
        ]
        kept = np.logical_and.reduce(enough)
        if not graph.group.all_sum((~kept).sum()):
            break
        graph = graph.only(kept)
    require(graph.total_edges, "No edges are left after data.min_user and data.min_item.")
    return graph


def hold_out(graph: Graph, rule: str, share: float, salt: np.uint64) -> tuple[Graph, Graph]:
    """The edges that remain, and those held out."""
    graph, held = choose_held(graph, rule, share, salt)
    held_out = graph.only(held)
    return graph.only(~held), held_out


def choose_held(graph: Graph, rule: str, share: float, salt: np.uint64) -> tuple[Graph, np.ndarray]:
    """The graph, whose edges may have moved to other ranks, and which of them to hold out."""
    if rule == "last":
        graph = graph.send_to_owners()
        held = _last(graph, salt)
    else:
        held = _latest(graph, share) if rule == "time" else graph.draw(salt) < share
    require(
        rule == "random" or graph.group.all_sum(held.sum()),
        f"data.split={rule} holds out nothing: there are too few edges or distinct times.",
    )
    return graph, held


def _last(graph: Graph, salt: np.uint64) -> np.ndarray:
    """The latest edge of each user that has another. A hash settles equal times."""
    edges, starts = graph.edges, graph.starts("users")
    assert edges.times is not None
    latest = edges.times == edges.times[arrays.best_of_runs(edges.users, edges.times)][edges.users]
    chosen = arrays.best_of_runs(edges.users, np.where(latest, graph.draw(salt), np.float64(-1)))
    held = np.zeros(len(edges), bool)
    held[chosen[np.diff(starts) > 1]] = True
    return held


def _latest(graph: Graph, share: float) -> np.ndarray:
    """The edges after the earliest moment that leaves at most `share` of them."""
    assert graph.edges.times is not None
    group, times = graph.group, np.sort(graph.edges.times)
    ends = [
        end
        for some in group.all_gather(times[[0, -1]].tolist() if len(times) else [])
        for end in some
    ]
    early, late = np.nextafter(min(ends), -np.inf), max(ends)
    for _ in range(8):  # 256 moments a round, down to the precision of a float64
        moments = np.linspace(early, late, 257)
        after = group.all_sum(len(times) - np.searchsorted(times, moments, "right"))
        first = int(np.argmax(after <= share * graph.total_edges))
        early, late = moments[first - 1], moments[first]
    return graph.edges.times > late
