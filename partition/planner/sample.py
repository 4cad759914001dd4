"""A bounded sample of a large graph, on which cuts are tried before one is run in full."""

from functools import cached_property

import numpy as np

from grabi.data.edges import SIDES, other
from grabi.data.graph import Graph
from grabi.data.hashing import salt, uniform
from grabi.native import arrays
from grabi.partition.placement import Placement
from grabi.partition.planner.counts import Counts, count


class Sample:
    """A sample of the favourite side's vertices, each with all its edges.

    The other side's vertices lose edges, and so replicas. Their counts are scaled up by the ratio
    that a hash cut would show between the full graph and the sample. A sparser graph is easier to
    cut well, so the estimates are optimistic for the greedy and multilevel cuts.
    """

    EDGES = 1 << 21

    def __init__(self, full: Graph, seed: int) -> None:
        self.full, self.seed = full, seed
        self.partial = full.total_edges > self.EDGES
        self._graphs: dict[str, Graph] = {}

    @cached_property
    def true_degrees(self) -> dict[str, np.ndarray]:
        return {side: self.full.degree_table(side) for side in SIDES}

    @cached_property
    def top_degree(self) -> int:
        return max(
            self.full.group.all_gather(
                max(int(d.max(initial=0)) for d in self.true_degrees.values())
            )
        )

    def graph(self, favourite: str) -> Graph:
        if favourite not in self._graphs:
            draws = uniform(self.full.side(favourite).keys, salt(self.seed, "sample"))
            least = min(self.full.group.all_gather(float(draws.min(initial=1))))
            chosen = draws <= max(least, self.EDGES / self.full.total_edges)
            self._graphs[favourite] = self.full.only(
                arrays.take(chosen, self.full.edges.ends(favourite))
            )
        return self._graphs[favourite]

    def count(self, placement: Placement, favourite: str, batches: int, whole: int) -> Counts:
        """Estimate the full graph's counts from a cut of `graph(favourite)`."""
        full, graph, shards = self.full, placement.graph, placement.shards
        degrees = {
            side: self.true_degrees[side][
                full.side(side).directory.rows_of(graph.side(side).directory.ids)
            ]
            for side in SIDES
        }
        counts = count(placement, degrees, batches, whole)

        def hashed_copies(degrees: np.ndarray) -> float:
            """Return the expected number of mirrors under a hash cut."""
            bins = shards * batches
            replicas = bins * (1 - (1 - 1 / bins) ** degrees) - batches * (
                1 - (1 - 1 / batches) ** degrees
            )
            return max(1.0, full.group.all_sum(replicas.sum()))

        thinned, edges = other(favourite), full.total_edges / graph.total_edges
        vertices = {
            side: len(full.side(side).directory) / len(graph.side(side).directory) for side in SIDES
        }
        copies = {
            favourite: vertices[favourite],
            thinned: hashed_copies(self.true_degrees[thinned])
            / hashed_copies(graph.degree_table(thinned)),
        }
        return {side: counts[side].scaled(vertices[side], copies[side], edges) for side in SIDES}
