"""From a log's rows to its edges: weighted by age, and merged to one for each pair."""

import numpy as np

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.config.data import Data, seconds_of
from grabi.data.duplicates import merge_duplicates
from grabi.data.edges import SIDES, Edges
from grabi.data.graph import Graph
from grabi.data.ingest import Reading
from grabi.data.splits import core, latest

_RECENT_SHARE = 0.05  # of the training rows, for the baseline of recent bestsellers
_LEAST_DECAY = 2.0**-20  # so that an old edge is still an edge
_TINY = 2.0**-100  # so that an old row's weight does not underflow


def decayed(weights: np.ndarray | None, ages: np.ndarray | float, half_life: str) -> np.ndarray:
    """The weights of rows that are `ages` seconds old."""
    decay = np.exp2(-ages / seconds_of(half_life)).clip(_TINY)
    return (decay if weights is None else decay * weights).astype(np.float32)


def floor_weights(edges: Edges, data: Data) -> None:
    """Raise merged weights that age has taken too far down. Later rows then merge as in one log."""
    if data.half_life and edges.weights is not None:
        lightest = min(filter(None, map(abs, (data.weights or {}).values())), default=1)
        edges.weights = edges.weights.clip(np.float32(_LEAST_DECAY * min(lightest, 1)))


def move_signs_to_values(edges: Edges, data: Data) -> None:
    """An event with a negative weight is a dislike: a negative value, which counts as seen."""
    if edges.weights is None or min((data.weights or {}).values(), default=0) >= 0:
        return
    require(
        data.value_kind != "ratings" or edges.values is None,
        "A negative weight in data.weights cannot act on ratings. Pass data.value=none.",
    )
    against = edges.weights < 0
    edges.values, edges.weights = (
        np.where(against, -abs(edges.floats), edges.floats),
        abs(edges.weights),
    )
    if edges.targets is not None:
        edges.targets = edges.targets | against


class Merger:
    """The steps from rows to edges. It counts what they take away. All ranks call each step."""

    def __init__(self, reading: Reading, data: Data) -> None:
        self.reading, self.data = reading, data
        self.duplicates = self.filtered = 0
        #: Of the rows that were last weighted, in seconds.
        self.first_time: float | None = None
        self.last_time: float | None = None

    def counted_rows(self, graph: Graph) -> Graph:
        """Drop the rows that count for nothing."""
        if self.reading.is_dynamic and graph.edges.values is not None:  # +1 adds, −1 removes
            graph = self._merged(graph, "sum")
            graph = self._only(graph, graph.edges.amounts() > 0)
            graph.edges.values = None
        move_signs_to_values(graph.edges, self.data)
        weights = graph.edges.weights
        return graph if weights is None else self._only(graph, weights > 0)

    def weighted(self, graph: Graph) -> Graph:
        """Weight each row by its age, and then merge the rows."""
        edges, timeline = graph.edges, self.reading.timeline
        if edges.times is not None and (ends := graph.group.extremes(edges.times)):
            self.first_time, self.last_time = first, last = [*map(timeline.seconds_at, ends)]
            edges.recents = latest(graph, _RECENT_SHARE) | (edges.times == ends[1])
            if self.data.half_life:
                if last > 1e11 or 19_000_101 <= first <= last <= 21_001_231:
                    said = (
                        f"data.half_life takes times such as {last:.0f} for Unix seconds. Are they?"
                    )
                    notify(graph.group, said, warning=True)
                ages = (ends[1] - edges.times) / timeline.steps_per_second
                edges.weights = decayed(edges.weights, ages, self.data.half_life)
        return self.merged(graph)

    def merged(self, graph: Graph) -> Graph:
        """Merge the rows of each pair."""
        graph = self._merged(graph, self.data.duplicates)
        edges, timeline = graph.edges, self.reading.timeline
        if edges.times is not None:
            edges.times = timeline.origin + edges.times / timeline.steps_per_second
        floor_weights(edges, self.data)
        return graph

    def core(self, graph: Graph) -> Graph:
        """Drop the users and items that have too few edges."""
        smaller = core(graph, {"users": self.data.min_user, "items": self.data.min_item})
        self.filtered += graph.total_edges - smaller.total_edges
        return smaller

    def announce(self, graph: Graph) -> None:
        if self.duplicates:
            policy = f"data.duplicates={self.data.duplicates.replace('auto', 'mean')}"
            notify(graph.group, f"Merged {self.duplicates:,} repeats of a pair ({policy}).")

    def _merged(self, graph: Graph, policy: str) -> Graph:
        def name(edges: Edges) -> list[str]:
            ends = ((graph.side(side), edges.ends(side)) for side in SIDES)
            ids = (side.directory.fetch_ids(side.numbers[rows]) for side, rows in ends)
            return [text for some in ids for text in some.to_pylist()]

        self.duplicates += merge_duplicates(graph.edges, policy, graph.group, name)
        return Graph(graph.users, graph.items, graph.edges)  # the old one has cached their counts

    def _only(self, graph: Graph, kept: np.ndarray) -> Graph:
        dropped = graph.group.all_sum(np.count_nonzero(~kept))
        self.filtered += dropped
        return graph.only(kept) if dropped else graph
