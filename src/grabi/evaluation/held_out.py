"""Held-out edges, and how well predictions and lists match them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from grabi.base.errors import GrabiError, require
from grabi.base.once import once
from grabi.config.parts import Measuring
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import SIDES, Edges
from grabi.data.graph import Graph
from grabi.data.ids import Ids, as_text
from grabi.data.sparse_rows import SparseRows
from grabi.evaluation.intervals import Tally
from grabi.evaluation.listers import Lister
from grabi.evaluation.metrics import PER_USER, per_user
from grabi.models.seen import Seen
from grabi.native import arrays
from grabi.serving.catalogue import Filter
from grabi.serving.request import filter_of
from grabi.serving.rules import Rules

_BLOCK_RESULTS = 1 << 20
_NEARLY_ALL = 0.9
_SAME_TIME = 1e-6  # seconds, which is more than a float64 rounds a date by


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Held-out edges, with their ids mapped once to those of a model trained on `seen`.

    A user's edges are all at its owner, and all ranks must call each method. An edge that repeats
    a training edge is a hit only with `keep_seen`.
    """

    graph: Graph
    edges: Edges
    seen: Seen
    measuring: Measuring
    #: The model's number for each of the graph's users and items, or UNKNOWN.
    users: np.ndarray
    items: np.ndarray
    #: The items that lists may hold.
    wanted: Filter = field(default_factory=Filter)
    rules: Rules | None = None

    @classmethod
    def of(cls, graph: Graph, seen: Seen, measuring: Measuring) -> "HeldOut":
        users, items = (
            seen.graph.side(side).directory.find(graph.side(side).fetch_ids()) for side in SIDES
        )
        if measuring.include_trained:
            measuring = measuring.replace(keep_seen=True)
        return cls(graph, graph.edges, seen, measuring, users, items)

    def trained_on(self) -> np.ndarray:
        """Which edges the model has learned, and so must not be tested on.

        A pair seen in training counts as new if its timestamp is later. Without timestamps,
        seen pairs count as new only with `keep_seen`, and only if at most 90% of edges are seen.
        """
        edges, world = self.edges, self.graph.group
        seen = self.are_seen(edges)
        if not world.all_sum(seen.sum()):
            return seen
        if edges.times is not None and self.seen.graph.edges.times is not None:
            known = self.seen.user_edges
            pairs = self._rows[edges.users][seen], self.items[edges.items][seen]
            places = arrays.find_in_runs(known.starts, known.edges.items, *pairs)
            seen[seen] = edges.times[seen] <= known.edges.times[places] + _SAME_TIME  # type: ignore[index]
        elif self.measuring.keep_seen:
            seen &= world.all_sum(seen.sum()) > _NEARLY_ALL * world.all_sum(len(seen))
        return seen

    def without(self, dropped: np.ndarray) -> "HeldOut":
        return replace(self, edges=self.edges[~dropped])

    def among(self, items: np.ndarray, wanted: Filter) -> "HeldOut":
        """The edges of the graph's marked `items`, with lists of the `wanted` items alone."""
        return replace(self, edges=self.edges[items[self.edges.items]], wanted=wanted)

    def allowing(self, ids: Ids | None) -> "HeldOut":
        """The edges of these items, with lists of these items alone."""
        if ids is None:
            return self
        world, known = self.graph.group, self.seen.graph.items.directory
        listed = Directory.of(world, as_text(ids), "string")[0].find(self.graph.items.fetch_ids())
        narrower = self.among(listed != UNKNOWN, filter_of(known, ids))
        require(world.all_sum(len(narrower.edges)), "No test edge has an item that is in allow.")
        return narrower

    @once
    def hits(self) -> Edges:
        """The edges that lists should hold."""
        chosen = self.would_hit(self.edges)
        hits = self.edges if chosen is None else self.edges[chosen]
        return hits[~self.are_seen(hits)] if not self.measuring.keep_seen else hits

    def would_hit(self, edges: Edges) -> np.ndarray | None:
        """Which edges have the value and the kind of a hit. None stands for all."""
        least, chosen = self.measuring.min_hit, edges.targets
        if edges.values is None:
            require(least is None, "min_hit cannot act on edges without values.")
            return chosen
        liked = self.seen.liked(edges) if least is None else edges.values >= np.float32(least)
        return liked if chosen is None or liked is None else liked & chosen

    def are_seen(self, edges: Edges) -> np.ndarray:
        return self.seen.partners("users").contain(self._rows[edges.users], self.items[edges.items])

    def cold_counts(self) -> dict[str, int]:
        """Count the edges, and the users, items and edges that training never saw."""
        users, items = self.users[self.edges.users], self.items[self.edges.items]
        unseen = self.graph.items.numbers[self.items == UNKNOWN]
        mine = {
            "edges": len(users),
            "cold_users": (self.users == UNKNOWN).sum(),
            "cold_items": len(np.unique(self.graph.items.directory.visit(unseen)[1])),
            "cold_edges": ((users == UNKNOWN) | (items == UNKNOWN)).sum(),
        }
        return dict(zip(mine, self.graph.group.all_sum([*mine.values()]).tolist(), strict=True))

    def errors(self, predict: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> dict[str, float]:
        """The RMSE and MAE of a function from pairs of vertex numbers to ratings."""
        edges = self.edges
        if edges.values is None:
            raise GrabiError("A model of ratings needs test edges with values, or k= to rank them.")
        predicted = predict(self.users[edges.users], self.items[edges.items])
        errors = predicted.astype(np.float64) - edges.values
        sums = [np.square(errors).sum(), np.abs(errors).sum(), len(edges)]
        squared, absolute, count = self.graph.group.all_sum(sums).tolist()
        return {"rmse": math.sqrt(squared / count), "mae": absolute / count}

    def ranking(self, lister: Lister, k: int, share: float = 1) -> dict[str, float]:
        return self.tallied_ranking(lister, k, share)[0]

    def tallied_ranking(
        self, lister: Lister, k: int, share: float = 1
    ) -> tuple[dict[str, float], Tally]:
        """The ranking metrics over a `share` of the users with a hit, and their tally by user.

        A held-out item that the model does not know counts as a miss.
        """
        world, known, hits = self.graph.group, self.seen.graph.items.directory, self.hits
        items = self.items[hits.items]
        starts = arrays.offsets(hits.users, len(self.users))
        relevant = SparseRows(starts, items[np.lexsort((items, hits.users))])
        users = np.flatnonzero(np.diff(starts))
        sampled = users[self.graph.users.numbers[users] < share * len(self.graph.users.directory)]
        users = sampled if world.all_sum(len(sampled)) else users  # numbers are in hash order
        count = world.all_sum(len(users))
        require(
            count,
            "No held-out edge is a hit: each is a dislike or a repeat. See min_hit and keep_seen.",
        )

        metrics, shown = np.empty((len(users), len(PER_USER))), np.zeros(len(known.ids), bool)
        size = _BLOCK_RESULTS // (world.size * min(k, len(known)) + 16) + 1
        for block in world.blocks(len(users), size):
            rows = users[block]
            best = lister(self._rows[rows], k)
            found = relevant.contain(rows.repeat(best.shape[1]), best.ravel()).reshape(best.shape)
            metrics[block] = per_user(found & (best != UNKNOWN), np.diff(starts)[rows], k)
            shown[known.visit(np.unique(best[best != UNKNOWN]))[1]] = True
        mine = Tally.of(self.graph.users.numbers[users], metrics)
        tally = Tally(world.all_sum(mine.sums), world.all_sum(mine.counts))
        means = dict(zip(PER_USER, tally.means(), strict=True))
        means["coverage"] = world.all_sum(shown.sum()) / len(known)
        return {f"{name}@{k}": float(value) for name, value in means.items()}, tally

    @once
    def _rows(self) -> np.ndarray:
        """The row of each of the graph's users in the model's tables on this rank, or UNKNOWN."""
        first = self.seen.graph.users.directory.first
        return np.where(self.users == UNKNOWN, UNKNOWN, self.users - first)
