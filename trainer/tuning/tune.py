"""A whole tuning job: read and cut once, search, and train the winner on all training edges."""

import contextlib
import json
import re
import shlex
import time
import warnings
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import optuna

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.base.text import public
from grabi.config.algorithms import ALS, IALS, SGD, Algorithm, Auto, Softmax
from grabi.config.data import Data
from grabi.config.jobs import Train, Tune
from grabi.config.keys import names_of
from grabi.config.options import Options
from grabi.serving.metrics import DEFAULT_K
from grabi.serving.model import TrainedModel
from grabi.trainer.run.fit import OnEpoch
from grabi.trainer.run.pipeline import opened
from grabi.trainer.run.preparation import Prepared, Preparer
from grabi.trainer.tuning.runner import Runner

_MOST_VALIDATION = 0.3
_REPEATS = 0.2  # where the search for algo.repeats starts


def tune(job: Tune, preparer: Preparer, on_epoch: OnEpoch | None = None) -> TrainedModel:
    start, world = time.perf_counter(), preparer.world
    with opened(_training(job, _starts(job, None)[0]), preparer.world) as run:
        # Pairs are held out of one cut. Rows must be split before they merge, and so are cut anew.
        of_rows = job.data.split != "random"
        preparer = replace(preparer, marks_validation=not of_rows, keeps_rows=of_rows)

        def prepare(data: Data) -> Prepared:
            return preparer.prepare(replace(run.job, data=data), run.devices, run.clock)

        if job.data.split_at and job.data.validation is None:
            # A model that must last longer wants a longer half-life, so validate as far ahead.
            facts = preparer.read(run.job, run.clock).facts
            share = min(max(0.1, facts["test_edges"] / facts["edges"]), _MOST_VALIDATION)
            job = replace(job, data=replace(job.data, validation=share))
        whole = None if of_rows else prepare(job.data)

        def for_trials(half_life: str | None) -> Prepared:
            if whole:
                return whole.without_validation(job.seed)
            return prepare(_aged(job, half_life).data)

        with run.clock("tune"), _quiet_optuna():
            runner = Runner(job, for_trials, run.location, start, run.job.algo)
            starts = _starts(job, runner.facts)
            runner.search.run(lambda: _starts(job, runner.prepared.dataset.facts))
        best, records = runner.search.best, [trial.record() for trial in runner.budget.trials]
        if best is None:
            notify(world, "No trial fitted in the budget, so the defaults win.", warning=True)
        run.job = (
            _training(_aged(job, best.half_life), best.algo) if best else _training(job, starts[0])
        )
        tuning = {
            "metric": job.tune.metric,
            "trials": [_reported(number, record) for number, record in enumerate(records, 1)],
            "winner": runner.budget.trials.index(best) + 1 if best else None,
            "command": _command(run.job),
        }
        run.look_back()
        journal = runner.journal
        runner.release()
        prepared = (
            preparer.repriced(whole, run.job, run.devices, run.clock)
            if whole
            else prepare(run.job.data)
        )
        model = run.train(prepared, on_epoch, more={"tuning": tuning})
        journal.remove()
    return model


def _aged(job: Tune, half_life: str | None) -> Tune:
    return replace(job, data=replace(job.data, half_life=half_life)) if half_life else job


@contextlib.contextmanager
def _quiet_optuna() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(
            action="ignore", category=optuna.exceptions.ExperimentalWarning
        ):
            yield
    finally:
        optuna.logging.set_verbosity(before)


def _starts(job: Tune, facts: dict[str, Any] | None) -> list[Algorithm]:
    """Each algorithm's defaults, adapted to `facts` once there are any, and the user's options."""
    of_ratings = job.tune.k is None
    if not isinstance(job.algo, Auto):
        require(
            job.algo.task == "ratings" or not of_ratings,
            f"tune.metric={job.tune.metric} needs a model of ratings, and {job.algo.name} is none.",
        )
        open_ = job.ranks_own_items and "repeats" in {*names_of(job.algo)} - job.fixed_options
        return [replace(job.algo, repeats=_REPEATS) if open_ else job.algo]  # type: ignore[call-arg]
    require(
        not (of_ratings and facts and facts["values"] == "none"),
        f"tune.metric={job.tune.metric} needs ratings, and the data has no values.",
    )
    lead = (
        [ALS(), SGD()]
        if of_ratings
        else [Softmax(), IALS.suited_to(facts, 64) if facts else IALS()]
    )
    given = {name: getattr(job.algo, name) for name in job.fixed_options}
    if job.data.features:
        lead = [algo for algo in lead if algo.takes_features]
    if job.ranks_own_items and not of_ratings:
        lead = [replace(algo, repeats=_REPEATS) for algo in lead]  # type: ignore[call-arg]
    lead = [replace(algo, dim=min(algo.dim, job.tune.most_dim)) for algo in lead]
    return [replace(algo, **given) for algo in lead if given.keys() <= {*names_of(algo)}]


def _training(job: Tune, algo: Algorithm) -> Train:
    """The job that trains `algo` on the training and the validation edges."""
    keys = {spec.name: getattr(job, spec.name) for spec in fields(Train)}
    data = replace(job.data, validation=None)
    if not (data.test_share or data.shards):
        data = replace(data, split="random")  # there is nothing left to split off
    k = job.k or (None if job.tune.k == DEFAULT_K else job.tune.k)
    # Only some algorithms can make vertices whole, and one cut must serve all.
    whole = "off" if job.whole == "auto" and isinstance(job.algo, Auto) else job.whole
    keys.update(algo=algo, data=data, k=k, whole=whole)
    return Train(**keys)


def _command(job: Train) -> str:
    """The `train` command that repeats `job` on any layout."""

    def changed(options: Options) -> list[str]:
        values = ((name, getattr(options, name)) for name in options.changed())
        return [f"{options.prefix}{name}={_spelled(name, value)}" for name, value in values]

    deciding = job.deciding_keys()
    top = [key for key in changed(job) if key.partition("=")[0] in deciding]
    keys = [*changed(job.data), f"algo={job.algo.name}", *changed(job.algo), *top]
    return shlex.join(["grabi", "train", *keys])


def _spelled(name: str, value: Any) -> str:
    if name.endswith("_features") and not isinstance(value, str):
        return "FILE"  # stands for a table that was given in Python
    if isinstance(value, dict | list):  # Hydra's syntax is JSON's, with bare keys
        return re.sub(
            r'"([^"]*)":', r"\1:", json.dumps(value, separators=(",", ":"), ensure_ascii=False)
        )
    return str(value).lower() if isinstance(value, bool) else public(str(value))


def _reported(number: int, record: dict[str, Any]) -> dict[str, Any]:
    """A trial as summary.json lists it. One that was given up has only its early metric."""
    finished = record["final"] is not None
    return {
        "trial": number,
        "options": record["algo"],
        **({"half_life": record["half_life"]} if record["half_life"] else {}),
        "validation": record["final"] if finished else record["early"],
        "finished": finished,
        "seconds": record["seconds"],
    }
