"""A whole backtest, on one rank. With `out`, it resumes after a kill."""

import contextlib
import hashlib
import json
from dataclasses import replace
from typing import Any

import numpy as np

from grabi.base.errors import require
from grabi.base.notices import notify, quietly
from grabi.comm import ALONE
from grabi.config.jobs import Backtest
from grabi.data.hashing import digest
from grabi.data.ingest import Log
from grabi.data.readers import Input
from grabi.evaluation.intervals import Tally
from grabi.evaluation.metrics import DEFAULT_K
from grabi.evaluation.windows import Contest, Period, Window, windows_of
from grabi.launch.destination import output_of
from grabi.launch.world import launched, working
from grabi.report.backtest import TITLE, BacktestResult
from grabi.storage.files import Location
from grabi.storage.ownership import REPORT, ResultKind, json_in
from grabi.trainer.backtest.candidates import Foreign, Rows, Trained, candidates_of, shared_job

RESULTS, _JOURNAL = "backtest.json", ".backtest"


def _files(location: Location) -> list[str]:
    if json_in(location / RESULTS).keys() != {"verdict", "table", "differences"}:
        return []
    page = location / REPORT
    return [RESULTS, *([REPORT] if page.is_file() and TITLE in page.read() else [])]


BACKTEST_RESULT = ResultKind(_files, (RESULTS, REPORT))


def backtest(job: Backtest, edges: Input | None = None) -> BacktestResult:
    """`edges` stands in for `data.path`."""
    require(not launched(), "A backtest runs in one process. Start it without torchrun.")
    candidates = candidates_of(job)
    output = output_of(job, BACKTEST_RESULT, ALONE) if job.out else None
    with working(job, ALONE), output or contextlib.nullcontext():
        journal = output.location / _JOURNAL if output else None
        result = _run(job, candidates, Rows(ALONE, edges), journal)
        if output and journal:
            tables = {"table": result.table, "differences": result.differences}
            with output.staging() as stage:
                rows = {name: table.to_pylist() for name, table in tables.items()}
                (stage / RESULTS).write_json({"verdict": result.verdict, **rows})
                (stage / REPORT).write(result.page().encode(errors="backslashreplace"))
            for name in journal.children():
                (journal / name).remove()
            journal.prune()
    return result


def _run(
    job: Backtest, candidates: dict[str, Trained | Foreign], rows: Rows, journal: Location | None
) -> BacktestResult:
    log = rows.read(shared_job(job, {}))
    windows, checksum = windows_of(log, job), _checksum(log)
    tallies: dict[str, dict[str, dict[str, Tally]]] = {name: {} for name in candidates}
    for number, window in enumerate(windows, 1):
        with quietly():
            contest = Contest.of(log, window, job)
        if not contest:
            notify(ALONE, f"Left out the window {window.name}, which has no hit.", warning=True)
            continue
        for name, candidate in candidates.items():
            file = _entry(journal, candidate, job, window, checksum)
            if not (found := _read(file)):
                with quietly():
                    lists = candidate.lists(contest, replace(rows, window=window))
                found = contest.tallies(lists, f"the candidate {name!r}")
                _write(file, found)
            tallies[name][window.name], recall = found, found["all"].means()[0]
            place = f"Window {number} of {len(windows)} ({window.name})"
            notify(ALONE, f"{place}: recall@{contest.k} {recall:.4f} by {name}")
        for name, lists in contest.baselines():
            tallies.setdefault(name, {})[window.name] = contest.tallies(lists, name)

    require(all(tallies.values()), "No window has a row that a list could hit. See keep_seen.")
    about = {
        "method": _method(windows, job),
        "recipes": {name: candidate.description for name, candidate in candidates.items()},
    }
    baselines = [name for name in tallies if name not in candidates]
    return BacktestResult(tallies, baselines, job.k or DEFAULT_K, about)


def _method(windows: list[Window], job: Backtest) -> str:
    repeats = "" if job.keep_seen else " Items that a user already had do not count."
    if isinstance(windows[0], Period):
        return (
            f"Each window is {job.window} long, and is named for its start. For each, every "
            f"candidate learned the rows before it, and was tested on the rows in it.{repeats}"
        )
    return (
        f"The log has no times, so each window is a random part, and the rest was learned.{repeats}"
    )


def _checksum(log: Log) -> int:
    graph = log.graph
    total = digest(graph.users.keys, graph.items.keys, graph.edges)
    return total + (0 if graph.edges.times is None else int(graph.edges.times.sum()))


def _entry(
    journal: Location | None, candidate: Trained | Foreign, job: Backtest, *rest: Any
) -> Location | None:
    """The file for one result, named for all that decides it.

    Other tools are always asked again.
    """
    if not journal or not isinstance(candidate, Trained) or candidate.job.data.features:
        return None
    deciding = candidate.job.deciding_keys(), shared_job(job, {}).deciding_keys(), job.k, repr(rest)
    return journal / f"{hashlib.sha256(json.dumps(deciding).encode()).hexdigest()}.json"


def _read(file: Location | None) -> dict[str, Tally]:
    found = json_in(file) if file else {}
    return {segment: Tally(*map(np.array, tables)) for segment, tables in found.items()}


def _write(file: Location | None, tallies: dict[str, Tally]) -> None:
    if file:
        tables = {name: [one.sums.tolist(), one.counts.tolist()] for name, one in tallies.items()}
        file.write(json.dumps(tables).encode())
