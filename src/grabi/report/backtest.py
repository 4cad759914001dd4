"""The result of a backtest: its tables, and a page that starts with the verdict."""

import os
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import pyarrow as pa

from grabi.base.errors import require
from grabi.evaluation.intervals import Estimate, Tally
from grabi.evaluation.metrics import PER_USER
from grabi.report import template
from grabi.storage.files import Location

ALL = "all"
TITLE = b"<title>grabi backtest</title>"


@dataclass(frozen=True, repr=False)
class BacktestResult:
    """`table` and `differences` have `candidate, window, segment, metric, value, low, high`."""

    #: By candidate, window and segment. The baselines follow the candidates.
    _tallies: dict[str, dict[str, dict[str, Tally]]]
    _baselines: list[str]
    _k: int
    #: What the page says of the windows, and of each candidate.
    _about: dict[str, Any]

    def __repr__(self) -> str:
        return self.verdict

    @cached_property
    def table(self) -> pa.Table:
        """Each candidate's metrics, with their 95% intervals."""
        return self._table([*self._tallies], None)

    @cached_property
    def differences(self) -> pa.Table:
        """Each later candidate's metrics less the first one's, on the same users."""
        first, *others = self._tallies
        return self._table(others, first)

    @cached_property
    def verdict(self) -> str:
        """The best candidate by recall, beside the first one, or else beside the next best."""
        first = next(iter(self._tallies))
        best, second, *_ = sorted(self._tallies, key=lambda name: -self._recall(name).value)
        rival = second if best == first else first
        lead = self._recall(best, less=rival)
        won = sum(self._recall(best, window, less=rival).value > 0 for window in self._windows)
        figures = (
            f"its top {self._k} held {self._recall(best).value:.1%} of what users picked, against "
            f"{self._recall(rival).value:.1%}, and it was ahead in {won} of "
            f"{len(self._windows)} windows"
        )
        if lead.low > 0:
            return f"“{best}” makes better lists than “{rival}”: {figures}."
        return f"“{best}” is not clearly better than “{rival}”: {figures}, but that may be chance."

    def save(self, path: str | os.PathLike) -> None:
        """Write the page. It replaces only an earlier backtest's."""
        file = Location.of(path)
        require(
            not file.exists() or (file.is_file() and (not file.size() or TITLE in file.read())),
            f"{file} exists, and is not the page of a backtest. Choose another name.",
        )
        file.write(self.page().encode(errors="backslashreplace"))

    def page(self) -> str:
        names, first = [*self._tallies], next(iter(self._tallies))
        segments = [name for name in self._whole(first) if self._whole(first)[name].counts.any()]
        return template("backtest.html").render(
            self._about,
            verdict=self.verdict,
            k=self._k,
            baselines=self._baselines,
            windows=self._windows,
            overall={name: self._recall(name) for name in names},
            leads={name: self._recall(name, less=first) for name in names[1:]},
            series={name: [self._recall(name, one) for one in self._windows] for name in names},
            segments={
                segment: {name: self._whole(name)[segment].means()[0] for name in names}
                for segment in segments[1:]
            },
        )

    @property
    def _windows(self) -> list[str]:
        return [*next(iter(self._tallies.values()))]

    def _whole(self, name: str) -> dict[str, Tally]:
        windows = [*self._tallies[name].values()]
        return {segment: reduce(add, (one[segment] for one in windows)) for segment in windows[0]}

    def _tally(self, name: str, window: str, segment: str, less: str | None) -> Tally:
        own = (self._whole(name) if window == ALL else self._tallies[name][window])[segment]
        return own if less is None else own.less(self._tally(less, window, segment, None))

    def _recall(self, name: str, window: str = ALL, less: str | None = None) -> Estimate:
        return self._tally(name, window, ALL, less).estimates()[0]

    def _table(self, names: list[str], less: str | None) -> pa.Table:
        rows = []
        for window in (*self._windows, ALL):
            for segment in self._whole(names[0]):
                for name in names:
                    if (tally := self._tally(name, window, segment, less)).counts.any():
                        labels = {"candidate": name, "window": window, "segment": segment}
                        rows += [
                            labels | {"metric": f"{metric}@{self._k}", **estimate._asdict()}
                            for metric, estimate in zip(PER_USER, tally.estimates(), strict=True)
                        ]
        return pa.Table.from_pylist(sorted(rows, key=lambda row: names.index(row["candidate"])))
