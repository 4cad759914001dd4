"""From a log's rows to its edges: weighted by age, and merged to one for each pair."""

import numpy as np

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.data import USUAL_TIMES, Data, seconds_of
from grabi.data.ages import unit_question, usual_end
from grabi.data.duplicates import merge_duplicates
from grabi.data.edges import SIDES, Edges
from grabi.data.graph import Graph
from grabi.data.ingest import Reading
from grabi.data.splits import core, latest
from grabi.data.timeline import as_date

RECENT_SHARE = 0.05  # of the training rows, for the baseline of recent bestsellers
LEAST_DECAY = 2.0**-20  # so that an old edge is still an edge
_TINY = 2.0**-100  # so that an old row's weight does not underflow


def decayed(weights: np.ndarray | None, ages: np.ndarray | float, data: Data) -> np.ndarray:
    """The weights of rows that are `ages` seconds old. A row from the future counts as new."""
    least = LEAST_DECAY if data.has_row_weights else _TINY  # no one floor suits such weights
    decay = np.exp2(-np.maximum(ages, 0) / seconds_of(data.half_life)).clip(least)
    return (decay if weights is None else decay * weights).astype(np.float32)


def floor_weights(edges: Edges, data: Data) -> None:
    """Raise merged weights that age has taken too far down. Later rows then merge as in one log."""
    if data.half_life and edges.weights is not None and not data.has_row_weights:
        lightest = min(filter(None, map(abs, (data.weights or {}).values())), default=1)
        edges.weights = edges.weights.clip(np.float32(LEAST_DECAY * min(lightest, 1)))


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
        #: Of the rows that were last weighted, in seconds, and without stray ones.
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
        edges, timeline, half_life = graph.edges, self.reading.timeline, self.data.half_life
        if edges.times is not None and graph.total_edges:
            scale = timeline.steps_per_second
            first = -usual_end(-edges.times, graph.group, None, scale)
            last = usual_end(edges.times, graph.group, half_life, scale)
            self.first_time, self.last_time = map(timeline.seconds_at, (min(first, last), last))
            edges.recents = latest(graph, RECENT_SHARE) | (edges.times >= last)
            if half_life:
                self._require_unit(self.first_time, self.last_time, seconds_of(half_life))
                self._announce_strays(edges.times[edges.times > last], graph.group)
                edges.weights = decayed(edges.weights, (last - edges.times) / scale, self.data)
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

    def _require_unit(self, first: float, last: float, half_life: float) -> None:
        """Numbers of no known unit are seconds, unless the half-life then makes no sense."""
        half_lives = (last - first) / half_life
        if self.reading.lacks_time_unit and (
            0 < half_lives < 0.05 or (half_lives > 200 and last > USUAL_TIMES[1])
        ):
            raise unit_question("data.half_life", first, last)

    def _announce_strays(self, steps: np.ndarray, world: Group) -> None:
        if ends := world.extremes(steps):
            count, date = world.all_sum(len(steps)), self.reading.timeline.seconds_at(ends[1])
            rows = "1 row is dated" if count == 1 else f"{count:,} rows are dated as late as"
            notify(
                world,
                f"{rows} {as_date(date)}, long after the others. Ages count back from "
                f"{as_date(self.last_time or 0)}.",
                warning=True,
            )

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
