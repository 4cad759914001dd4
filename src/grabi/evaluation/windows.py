"""The windows of a backtest, and how lists score in one. All of this runs on one rank."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import ALONE
from grabi.config.algorithms import IALS
from grabi.config.data import seconds_of
from grabi.config.jobs import Backtest
from grabi.data.ages import usual_end
from grabi.data.dataset import split_log
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES
from grabi.data.graph import Graph
from grabi.data.hashing import salt
from grabi.data.ingest import Log
from grabi.data.splits import pair_draws
from grabi.data.stored import EdgeRows
from grabi.data.timeline import as_date
from grabi.evaluation.baselines import Baselines
from grabi.evaluation.given_lists import GivenLists, announce_misses, metrics_by_user
from grabi.evaluation.held_out import HeldOut
from grabi.evaluation.intervals import Tally
from grabi.evaluation.metrics import DEFAULT_K
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.models.embedding import Embedding
from grabi.models.families.base import Factorization
from grabi.models.scale import Scale
from grabi.models.seen import Seen
from grabi.models.trained import TrainedModel
from grabi.serving.catalogue import Filter

_DAY = 86_400


@dataclass(frozen=True)
class Period:
    """The rows after `start` up to `end`, in seconds. The rows before it are its past."""

    name: str
    start: float
    end: float

    def masks(self, log: Log) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are in its past, and which are in it."""
        times, step_at = log.graph.edges.times, log.reading.timeline.step_at
        require(times is not None, "A candidate's keys leave the log without its times.")
        assert times is not None
        past = times <= step_at(self.start)
        return past, ~past & (times <= step_at(self.end + 1e-6))


@dataclass(frozen=True)
class Fold:
    """A random share of the pairs. All the others are its past."""

    name: str
    number: int
    folds: int
    seed: int

    def masks(self, log: Log) -> tuple[np.ndarray, np.ndarray]:
        draws = pair_draws(log.graph, salt(self.seed, "folds"), log.reading.is_symmetric)
        inside = (draws * self.folds).astype(int) == self.number
        return ~inside, inside


Window = Period | Fold


def windows_of(log: Log, job: Backtest) -> list[Window]:
    """They count back from the last row. A log without times gets random folds."""
    times, timeline = log.graph.edges.times, log.reading.timeline
    if times is None:
        require(
            log.reading.data.keep_times,
            "Some of the log's times cannot be read. Mend them, or pass data.bad_rows=skip.",
        )
        require("window" not in job.given, "window needs a log with times. See data.time.")
        notify(
            ALONE, "Found no times, so the windows are random folds. See data.time.", warning=True
        )
        return [Fold(f"fold {n + 1}", n, max(2, job.windows), job.seed) for n in range(job.windows)]
    first, length = timeline.seconds_at(times.min()), seconds_of(job.window, "window")
    last = timeline.seconds_at(usual_end(times, ALONE, job.window, timeline.steps_per_second))
    require(
        last - job.windows * length >= first,
        f"The log runs from {as_date(first)} to {as_date(last)}, which leaves no rows before "
        f"{job.windows} windows of {job.window}. Lower windows or window, or set data.time_unit.",
    )
    starts = [last - back * length for back in range(job.windows, 0, -1)]
    names = [as_date(start)[: 10 if length >= _DAY else None] for start in starts]
    require(len({*names}) == len(names), "window must be at least a second.")
    return [*map(Period, names, starts, [*starts[1:], last])]


class Contest:
    """What the users picked in one window, and the lists of the baselines that know its past."""

    @classmethod
    def of(cls, log: Log, window: Window, job: Backtest) -> "Contest | None":
        """None if the window has no row that a list could hit."""
        masks = window.masks(log)
        contest = cls(log, masks, job) if all(map(np.any, masks)) else None
        return contest if contest and len(contest.users) else None

    def __init__(self, log: Log, masks: tuple[np.ndarray, np.ndarray], job: Backtest) -> None:
        self.job, self.k, self._reading = job, job.k or DEFAULT_K, log.reading
        self._rows, inside = (log.graph.only(mask) for mask in masks)
        self._past, edges = (self._untrained(rows) for rows in (log.graph.only(masks[0]), inside))
        self._test = HeldOut.of(edges.seen.graph, self._past.seen, job)
        self._users = np.unique(self._test.hits.users)
        #: The ids of the users who need a list.
        self.users = self._test.graph.users.directory.ids_at(self._users)

    def past_rows(self) -> pa.Table:
        """The past as other tools get it, with its times in seconds."""
        rows = self._rows
        if rows.edges.times is not None:
            seconds = self._reading.timeline.seconds_at(rows.edges.times)  # type: ignore[arg-type]
            rows = Graph(rows.users, rows.items, rows.edges.with_columns(times=np.asarray(seconds)))
        return EdgeRows(rows)(slice(None))

    def baselines(self) -> Iterator[tuple[str, GivenLists]]:
        past, liked = self._past, self._test.would_hit(self._past.seen.graph.edges)
        listers = Baselines(past, CpuScorer(), Filter(), self.job.keep_seen, liked)
        ids = self._test.graph.users.directory.ids.take(self._users)
        for name, lister in listers.all(co_occurrence=True).items():
            lists = lister(self._test.users[self._users], self.k)
            rows, places = np.nonzero(lists != UNKNOWN)
            yield (
                name,
                GivenLists(ids.take(rows), past.items.directory.ids.take(lists[rows, places])),
            )

    def tallies(self, lists: GivenLists, whose: str) -> dict[str, Tally]:
        """How the lists score in each segment. A user has one group in all windows."""
        graph, hits = self._test.graph, self._test.hits
        matrix, are_listed = lists.matrix(graph.users.directory, graph.items.directory, self.k)
        announce_misses(are_listed[self._users], whose)
        tallies = {}
        for segment, chosen in self._segments().items():
            users, metrics = metrics_by_user(matrix, hits[chosen], self.k)
            tallies[segment] = Tally.of(graph.users.keys[users], metrics)
        return tallies

    def _segments(self) -> dict[str, np.ndarray]:
        """Which hits count in each segment. All go by the numbers of edges in the past."""
        test, hits = self._test, self._test.hits
        own = np.append(self._past.users.degrees, 0)[test.users]
        returning = own[self._users][own[self._users] > 0]
        middle, own = np.median(returning) if len(returning) else 0, own[hits.users]
        falling = np.sort(self._past.items.degrees)[::-1]
        least = falling[np.searchsorted(falling.cumsum(), falling.sum() / 2)]
        are_popular = np.append(self._past.items.degrees, 0)[test.items][hits.items] >= least
        return {
            "all": np.ones(len(hits), bool),
            "new users": own == 0,
            "light users": (own > 0) & (own <= middle),
            "heavy users": own > middle,
            "popular items": are_popular,
            "rare items": ~are_popular,
        }

    def _untrained(self, rows: Graph) -> TrainedModel:
        """A model with the merged edges of these rows, and with no vectors."""
        data = self.job.data.replace(holdout=0, half_life=None)
        dataset = split_log(lambda: Log(rows, self._reading), data, self.job.seed)
        seen = Seen(dataset.train, False, dataset.facts.dislike_below)
        users, items = (
            Embedding(dataset.train.side(side).directory, seen.tallies[side]) for side in SIDES
        )
        family = Factorization(
            IALS(), Scale(dislike_below=dataset.facts.dislike_below), users, items
        )
        return TrainedModel(family, seen, {"data": dataset.facts.record()})
