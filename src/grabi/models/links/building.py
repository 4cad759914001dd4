"""Build a model's links from its edges. All ranks must call each method.

Each rank counts the pairs of its own users, and sends the counts to the owners of their source
items. That goes in rounds of bounded size, so no rank holds all pairs.
"""

import math
from dataclasses import dataclass

import numpy as np

from grabi.config.links import MOST_USERS, ROUND_PAIRS, Links
from grabi.data.directory import Directory
from grabi.data.edges import Edges
from grabi.data.hashing import salt, uniform_pairs
from grabi.kernels.cpu import pairs
from grabi.kernels.cpu.heaps import best_first, empty_heaps
from grabi.kernels.cpu.runs import equal_runs, over_runs
from grabi.models.links.strengths import Strengths
from grabi.models.links.table import LinkTable
from grabi.models.trained import TrainedModel
from grabi.native import arrays, threads

_EXACT_STEP = 2.0**-16  # sums of its multiples are exact, and so the same in any order


class Linker:
    """The edges that are no dislikes, in the order of time. It builds links for any options."""

    def __init__(self, model: TrainedModel) -> None:
        self.items, self.world = model.items.directory, model.world
        self._rule, users = Strengths.of(model), model.users.directory
        edges = model.seen.user_edges.edges
        edges = edges.with_columns(values=self._rule(edges))
        edges = Edges(edges.users, edges.items, edges.values, times=edges.times)
        if not (liked := edges.floats > 0).all():
            edges = edges[liked]
        starts = arrays.offsets(edges.users, len(users.ids))

        #: The numbers of the items that this rank's users have, and each place's row among them.
        self._rows = edges.items.copy()
        self._sources = arrays.distinct(self._rows, len(self.items))
        keys = users.keys, self.items.fetch(self.items.keys, self._sources)
        times = np.zeros(len(edges)) if edges.times is None else np.asarray(edges.times, float)
        order, centres = np.empty(len(edges), np.int64), np.empty(len(edges), np.int32)
        draws = uniform_pairs(*keys, edges.users, self._rows, salt(0, "baskets"))
        over_runs(pairs.sort_by_time, starts, times, draws, order, centres)
        items, strengths, times, self._rows = (
            arrays.take(column, order) for column in (edges.items, edges.floats, times, self._rows)
        )
        self._edges = Edges(edges.users, items, strengths, times=times)
        self._sequences = pairs.Sequences(starts, self._edges.users, self._edges.items, centres)

        #: The share of its users that each of this rank's own items samples.
        self._sampled = MOST_USERS / self._add_up(None).clip(MOST_USERS)
        draws = uniform_pairs(*keys, self._edges.users, self._rows, salt(0, "hubs"))
        shares = self.items.fetch(self._sampled, self._sources)
        kept = np.flatnonzero(draws < arrays.take(shares, self._rows))
        rows = arrays.take(self._rows, kept)
        by_source, self._place_starts = arrays.order_by(rows, len(self._sources))
        self._places = arrays.take(kept, by_source)

    def build(self, options: Links) -> LinkTable:
        decay = self._rule.decay(self._edges, options.rate("half_life"))
        popularity = self._add_up(self._edges.floats * decay).clip(1)
        weights = self._pair_weights(options, decay, popularity)

        most = np.minimum(2 * options.window * np.diff(self._place_starts), len(self.items))
        work = int(most.sum()) + options.per_item * len(self.items.ids)
        rounds = max(1, math.ceil(max(self.world.all_gather(work)) / ROUND_PAIRS))
        sums = [np.zeros(len(self.items), np.int64) for _ in range(threads.count())]
        turns, bounds = arrays.order_by(self._sources % rounds, rounds)
        found = []
        for turn in range(rounds):
            chosen = turns[bounds[turn] : bounds[turn + 1]]
            counts = self._count(chosen, most[chosen], weights, sums)
            found.append(counts.at_owners(self.items).strongest(options.per_item, sums))
        sources, targets, totals = map(np.concatenate, zip(*found, strict=True))

        rows = sources - self.items.first
        totals = totals * (popularity**-options.source_damping / self._sampled)[rows]
        firsts = np.flatnonzero(np.diff(sources, prepend=-1))  # each source's strongest is first
        total, count = self.world.all_sum([totals[firsts].sum(), float(len(firsts))])
        totals = (totals * (count / (total or 1))) ** options.power
        return LinkTable.of(options, self.items, sources, targets, totals.astype(np.float32))

    def _add_up(self, amounts: np.ndarray | None) -> np.ndarray:
        """The sum of the places' amounts, or their number, for each item that this rank owns."""
        steps = None if amounts is None else np.rint(amounts / _EXACT_STEP) * _EXACT_STEP
        sums = np.bincount(self._rows, steps, len(self._sources)).astype(np.float64)
        return self.items.add_up(self._sources, sums)

    def _pair_weights(
        self, options: Links, decay: np.ndarray, popularity: np.ndarray
    ) -> pairs.PairWeights:
        roots, lengths = np.sqrt(self._edges.floats), np.diff(self._sequences.starts).clip(1)
        by_user = (lengths**-options.user_damping).astype(np.float32)
        by_item = self.items.fetch(popularity**-options.target_damping, self._sources)
        # Two baskets may be further apart than the window, since their centres count.
        ahead = options.fade ** (np.arange(1, 4 * options.window + 1) / 2 - 1).clip(0)
        by_distance = [*options.backward * ahead[::-1], (1 + options.backward) / 2, *ahead]
        return pairs.PairWeights(
            roots * decay * arrays.take(by_user, self._edges.users),
            roots * arrays.take(by_item.astype(np.float32), self._rows),
            np.array(by_distance),
            options.window,
        )

    def _count(
        self, rows: np.ndarray, most: np.ndarray, weights: pairs.PairWeights, sums: list[np.ndarray]
    ) -> "_Counts":
        """Count the pairs of some of this rank's sources, each of which has at `most` so many."""
        lengths = np.empty(len(rows), np.int64)
        work = np.append(0, np.diff(self._place_starts)[rows].cumsum()) * weights.window

        def count(task: tuple[tuple[int, int], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            run, room = slice(*task[0]), most[slice(*task[0])].sum() + 1
            targets, totals = np.empty(room, np.int32), np.empty(room, np.int64)
            given = self._place_starts, self._places, self._sequences, weights, task[1]
            filled = pairs.count_pairs(rows[run], *given, lengths[run], targets, totals)
            return targets[:filled], totals[:filled]

        parts = threads.each(count, zip(equal_runs(work, len(sums)), sums, strict=False))
        return _Counts(self._sources[rows], lengths, *map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class _Counts:
    """A list of `targets` and `totals` for each of the `sources`, one after the other."""

    sources: np.ndarray
    lengths: np.ndarray
    targets: np.ndarray
    totals: np.ndarray

    def at_owners(self, items: Directory) -> "_Counts":
        """Send each list to the owner of its source. The sources must be sorted."""
        route, rows = items.visit(self.sources)
        sends = np.diff(np.append(0, self.lengths.cumsum())[np.cumsum([0, *route.sends])]).tolist()
        receives = items.group.exchange_counts(sends)
        entries = (
            items.group.all_to_all_array(column, sends, receives)
            for column in (self.targets, self.totals)
        )
        return _Counts(rows + items.first, route.send(self.lengths), *entries)

    def strongest(self, k: int, sums: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """The source, target and total of each source's k strongest pairs, strongest first."""
        sources, owners = np.unique(self.sources, return_inverse=True)
        lists, starts = arrays.order_by(owners.astype(np.int32), len(sources))
        work = np.append(0, self.lengths[lists].cumsum())[starts]
        heaps, held = empty_heaps(len(sources), k)
        given = starts, lists, np.append(0, self.lengths.cumsum()), self.targets, self.totals
        threads.each(
            lambda task: pairs.keep_strongest(*task[0], *given, task[1], heaps, held),
            zip(equal_runs(work, len(sums)), sums, strict=False),
        )
        totals, found = best_first(heaps, held), held >= 0
        return sources.repeat(found.sum(1)).astype(np.int32), held[found], totals[found]
