"""A whole tuning job: search on validation edges, and train the winner on all training edges."""

import contextlib
import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import optuna
import torch

from grabi.config.algorithms import Algorithm
from grabi.config.algorithms.rankers import NoRanker
from grabi.config.facts import Facts
from grabi.config.jobs import Train, Tune
from grabi.evaluation.metrics import DEFAULT_K
from grabi.models.trained import TrainedModel
from grabi.trainer.run.fit import OnEpoch
from grabi.trainer.run.pipeline import train_in
from grabi.trainer.run.prepared import Prepared, with_validation
from grabi.trainer.run.run import Run, open_run
from grabi.trainer.run.sources import CachedSource, Source
from grabi.trainer.tuning.command import PLACEHOLDER, command_for, without_test
from grabi.trainer.tuning.link_trials import LinkTrials
from grabi.trainer.tuning.runner import Runner
from grabi.trainer.tuning.split import with_split
from grabi.trainer.tuning.trials import Trial

_VALIDATION, _MOST_VALIDATION = 0.1, 0.3
_REPEATS = 0.2  # where the search for algo.repeats starts


def tune(job: Tune, source: Source, on_epoch: OnEpoch | None = None) -> TrainedModel:
    start, first = time.perf_counter(), _candidates(_searched(job), None)[0]
    source = CachedSource(source.world, source.edges, source.test)
    with open_run(_training(job, first), source.world) as run:
        with run.clock("read"):
            job = with_split(job, source)
        searched = _searched(job)
        trial_job = _trial_job(searched, first, source, run)

        @functools.lru_cache(maxsize=1)
        def for_trials(half_life: str | None) -> Prepared:
            return with_validation(source.prepare(_aged(trial_job, half_life), run), job.seed)

        with run.clock("tune"), _for_optuna():
            beside = _other_vectors(job, for_trials(None).dataset.facts)
            runner = Runner(searched, for_trials, source, run.location, start, first, beside)
            linking = LinkTrials(runner) if job.tries_links else None
            starts = functools.partial(_candidates, searched)
            best = runner.run(starts, linking.first_round if linking else None)
            job = job.replace(links=linking.last_round(best)) if linking and best else job
        algo = best.algo if best else _candidates(searched, runner.facts)[0]
        winner = _aged(_training(job, algo, beside), best.half_life if best else None)
        trials, shown = runner.budget.trials, _with_placeholders(winner, source)
        tuning = {
            "metric": job.tune.metric,
            "trials": [_reported(number, one.record()) for number, one in enumerate(trials, 1)],
            "link_trials": [_reported_links(one) for one in linking.trials] if linking else [],
            "split": job.data.split,
            "winner": trials.index(best) + 1 if best else None,
            "command": command_for(shown, runner.facts),
            "production_command": command_for(without_test(shown), runner.facts),
        }
        journal = runner.journal
        del runner, linking  # with the trials' model and edges
        for_trials.cache_clear()
        model = train_in(run, winner, source.rows_only(), on_epoch, {"tuning": tuning})
        journal.remove()
    return model


def _searched(job: Tune) -> Tune:
    """The job whose `algo` is what the search varies: a named ranker, if lists are to improve."""
    if job.tune.k and isinstance(job.ranker, Algorithm):
        return job.replace(algo=job.ranker, ranker=NoRanker())
    return job


def _other_vectors(job: Tune, facts: Facts) -> Algorithm | None:
    """For a model of ratings with two sets of vectors, the algorithm that is not searched."""
    predictor, *rankers = job.algorithms(facts)
    if not rankers:
        return None
    other = predictor if job.tune.k else rankers[0]
    return (
        other.resolving(dim=min(other.dim, job.tune.most_dim))
        if "dim" not in other.given
        else other
    )


def _with_placeholders(job: Train, source: Source) -> Train:
    """The job with a placeholder path for each table that was passed in from Python."""
    tables = {"path": source.edges, "test_path": source.test}
    absent = [
        key for key, table in tables.items() if table is not None and not getattr(job.data, key)
    ]
    return job.replace(data=job.data.replace(**dict.fromkeys(absent, PLACEHOLDER)))


def _trial_job(job: Tune, algo: Algorithm, source: Source, run: Run) -> Train:
    """The job that prepares the trials' edges, with validation edges held out."""
    # Only some algorithms support the `whole` option, and all candidates share one partition.
    mixed = job.whole == "auto" and len(_candidates(job, None)) > 1
    training = _training(job, algo).replace(whole="off" if mixed else job.whole)
    if job.data.shards:
        return training
    share = job.data.validation or _VALIDATION
    if job.data.split_at and job.data.validation is None:
        # The best half-life grows with the forecast horizon, so size validation like the test set.
        facts = source.split(training, run).facts
        share = min(max(share, (facts.test_edges or 0) / facts.edges), _MOST_VALIDATION)
    return training.replace(data=job.data.replace(validation=share))


def _aged(job: Train, half_life: str | None) -> Train:
    return job.replace(data=job.data.replace(half_life=half_life)) if half_life else job


@contextlib.contextmanager
def _for_optuna() -> Iterator[None]:
    """Keep Optuna quiet, and give its sampler the gradients that a caller may have turned off."""
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with (
            warnings.catch_warnings(
                action="ignore", category=optuna.exceptions.ExperimentalWarning
            ),
            torch.inference_mode(False),
            torch.enable_grad(),
        ):
            yield
    finally:
        optuna.logging.set_verbosity(before)


def _candidates(job: Tune, facts: Facts | None) -> list[Algorithm]:
    """Where the search starts: each algorithm's defaults for the data, and the given options."""
    algos = job.algo.candidates(job.tune.k is None, facts)
    kept = {name: getattr(job.algo, name) for name in job.fixed_options}
    kept = {name: value for name, value in kept.items() if value is not None}

    def adapted(algo: Algorithm) -> Algorithm:
        repeating = job.ranks_own_items and "repeats" in algo.names()
        defaults = {"repeats": _REPEATS} if repeating else {}
        return algo.replace(**kept).with_defaults(dim=min(algo.dim, job.tune.most_dim), **defaults)

    able = [algo for algo in algos if algo.takes_features or not job.data.features]
    return [adapted(algo) for algo in able if kept.keys() <= {*algo.names()}]


def _training(job: Tune, algo: Algorithm, beside: Algorithm | None = None) -> Train:
    """The job that trains `algo`, and any other vectors, on the training and validation edges."""
    ranker: Algorithm | NoRanker = beside or NoRanker()
    if beside and not algo.predicts_ratings:
        algo, ranker = beside, algo
    data = job.data.replace(validation=None)
    if not (data.test_share or data.shards):
        data = data.replace(split="random")  # there is nothing left to split off
    k = job.k or (None if job.tune.k == DEFAULT_K else job.tune.k)
    given = {name: value for name, value in job.given_values().items() if name in Train.names()}
    given.update(algo=algo, ranker=ranker, data=data, k=k)
    return Train(**given)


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


def _reported_links(trial: Trial) -> dict[str, Any]:
    assert trial.links
    return {
        "options": trial.links.non_default(),
        "validation": trial.final,
        "seconds": trial.seconds,
    }
