"""The kinds of candidate. Each gives lists for a window from its past alone."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pyarrow as pa
import yaml

from grabi.base.errors import GrabiError, require
from grabi.base.text import public
from grabi.config.jobs import Backtest, Train
from grabi.config.keys import job_of
from grabi.config.options import Options, differs
from grabi.data.ids import as_text
from grabi.data.ingest import Log
from grabi.evaluation.baselines import TITLES
from grabi.evaluation.given_lists import GivenLists
from grabi.evaluation.windows import Contest, Window
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.serving.recommender import Recommender
from grabi.serving.request import Request
from grabi.storage.files import Location
from grabi.trainer.run.pipeline import train
from grabi.trainer.run.sources import Source, read_key

#: The keys by which a candidate would choose rows of its own, or learn from a window.
_BARRED = (
    *("init", "out", "ranks", "data.path", "data.test_path", "data.shards"),
    *(
        f"data.{name}"
        for name in ("holdout", "split", "split_at", "time", "time_unit", "date_order")
    ),
)


@dataclass(frozen=True)
class Rows(Source):
    """Reads the log once for each way of reading it, and gives a job only a window's past."""

    window: Window | None = None
    logs: list[tuple[Any, Log]] = field(default_factory=list)

    def read(self, job: Train) -> Log:
        job = job.replace(data=job.data.replace(keep_times=True))
        if not (found := [log for key, log in self.logs if key == read_key(job)]):
            self.logs.append((read_key(job), super().read(job)))
        log = found[0] if found else self.logs[-1][1]
        return Log(log.graph.only(self.window.masks(log)[0]), log.reading) if self.window else log

    def holding_rows(self) -> Source:
        return self


@dataclass(frozen=True)
class Trained:
    """A model that grabi trains."""

    job: Train
    description: str

    def lists(self, contest: Contest, past: Rows) -> GivenLists:
        model = train(self.job, past)
        request = Request("users", as_text(contest.users), contest.k, keep_seen=self.job.keep_seen)
        table = pa.concat_tables(Recommender(model, CpuScorer()).recommend(request))
        return GivenLists(as_text(table["user"]), as_text(table["item"]))


@dataclass(frozen=True)
class Foreign:
    """Another tool, as a function or as a file of lists for each window."""

    source: Callable[[pa.Table, list, int], Any] | str
    description: str

    def lists(self, contest: Contest, past: Rows) -> GivenLists:
        assert past.window
        if isinstance(self.source, str):
            return GivenLists.read(self.source.replace("{window}", past.window.name))
        made = self.source(contest.past_rows(), contest.users.to_pylist(), contest.k)
        return GivenLists.read(made, "A candidate's result")


def candidates_of(job: Backtest) -> dict[str, Trained | Foreign]:
    given = {"default": {}} if job.candidates is None else job.candidates
    if isinstance(given, str):
        try:
            given = yaml.safe_load(Location.of(given).read())
        except (yaml.YAMLError, ValueError, RecursionError) as error:
            raise GrabiError(f"candidates={public(job.candidates)} is not YAML: {error}") from None
    require(
        isinstance(given, dict) and given,
        "candidates must map each name to keys of `fit`, as in {mine: {algo: softmax}}.",
    )
    for name in given.keys() & TITLES.keys():
        raise GrabiError(
            f"The baseline {name!r} always takes part. Give your candidate another name."
        )
    return {str(name): _candidate(str(name), keys, job) for name, keys in given.items()}


def shared_job(job: Backtest, keys: dict[str, Any], name: str = "a backtest") -> Train:
    """A training on all the rows that it gets, by `keys` and otherwise by the backtest's."""
    shared = {key: value for key, value in job.given_values().items() if key in Train.names()}
    for key in ("out", "overwrite", "k"):
        shared.pop(key, None)
    own = job_of(Train, keys, name)
    defaults, values = Train().as_keys(), own.as_keys()
    for key in _BARRED:
        require(not differs(values[key], defaults[key]), f"{key} cannot act in {name}.")
    shared["data"] = job.data.replace(**own.data.given_values()).with_defaults(holdout=0.0)
    return Train(**shared | own.given_values() | {"data": shared["data"]})


def _candidate(name: str, keys: Any, job: Backtest) -> Trained | Foreign:
    if callable(keys):
        return Foreign(keys, "another tool")
    keys = {} if keys is None else keys
    require(isinstance(keys, dict), f"The candidate {name!r} must be keys of `fit`, or a function.")
    if "lists" in keys:
        path = str(keys["lists"])
        require(
            len(keys) == 1 and ("{window}" in path or job.windows == 1),
            f"The candidate {name!r} must have only `lists`, with {{window}} in its path.",
        )
        return Foreign(path, f"lists={public(path)}")
    trained = shared_job(job, keys, f"the candidate {name!r}")
    shown = (f"{key}={public(str(v)) if _is_plain(v) else '(a table)'}" for key, v in keys.items())
    return Trained(trained, " ".join(shown) or "grabi's defaults")


def _is_plain(value: Any) -> bool:
    cells = value.values() if isinstance(value, dict) else [value]
    return all(isinstance(cell, str | Real | Options | os.PathLike | None) for cell in cells)
