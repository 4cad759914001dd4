"""The Python API. The trainer, and torch with it, is imported only by the calls that need it."""

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from grabi.base.errors import require
from grabi.comm import ALONE, Group
from grabi.config.cuts import MAX_SHARDS
from grabi.config.jobs import Backtest, CutCall, EdgesCall, LoadCall, Train, Tune
from grabi.config.keys import job_of
from grabi.data.dataset import load_dataset
from grabi.data.readers import Input, as_input
from grabi.data.readers.tables import as_table
from grabi.evaluation.given_lists import evaluate_lists
from grabi.launch.destination import protect_inputs
from grabi.launch.progress import EpochBars, in_notebook
from grabi.launch.scorers import scorer_for
from grabi.launch.world import ranks_to_start, this_world, working
from grabi.model import Model
from grabi.models.files import read_model
from grabi.models.trained import TrainedModel
from grabi.native import arrays
from grabi.native.limits import available_cores
from grabi.native.threads import limit
from grabi.serving.rules import Rules
from grabi.storage.files import Location
from grabi.storage.ownership import MODEL_RESULT

if TYPE_CHECKING:
    from grabi.report.backtest import BacktestResult

__all__ = ["Model", "Rules", "backtest", "cut", "evaluate", "fit", "load", "tune"]
Job = TypeVar("Job", bound=Train)
_TRAINER = "grabi.trainer.run.pipeline"


def fit(
    data: Any = None,
    algo: Any = "auto",
    *,
    test: Any = None,
    progress: bool | None = None,
    **keys: Any,
) -> Model:
    """Train a model on all of `data`, and measure it on `test` if that is given.

    Both are paths, pandas or Polars frames, Arrow tables or SciPy sparse matrices. `keys` are
    those of the command line: `dim=64`, `ranks=4`, `user="customer"`, `**{"partition.alpha": 3}`.
    `progress` shows a bar, as it does by default in a notebook.
    Under torchrun every rank makes the same call, and gets the whole model.
    """
    job, inputs = _job(Train, "fit()", data, test, {"algo": algo, **keys})
    return _trained(job, inputs, progress)


def tune(data: Any = None, test: Any = None, *, progress: bool | None = None, **keys: Any) -> Model:
    """Search for the best model of `data` on validation edges, and train it on all of `data`.

    It takes what `fit` takes, and a budget: `minutes=3` or `trials=20`. Options that are given,
    as in `dim=64`, are left alone. The model's `summary["tuning"]` lists the trials.
    """
    job, inputs = _job(Tune, "tune()", data, test, keys)
    return _trained(job, inputs, progress)


def backtest(
    data: Any,
    candidates: Any,
    windows: int = 4,
    window: str | None = None,
    k: int = 20,
    **keys: Any,
) -> "BacktestResult":
    """Train each candidate on the rows before each of the log's last windows, and test it on that.

    `candidates` maps a name to keys of `fit`, or to a function `(past, users, k)` that returns a
    table of `user, item, rank`. `keys` hold for all of them. A `window` is 30 days long
    unless it is given. With `out`, a killed run resumes.
    """
    from grabi.trainer.backtest.run import backtest as compare

    edges = as_input(data)
    keys |= {"candidates": candidates, "windows": windows, "k": k}
    keys |= {"path": edges} if isinstance(edges, str) else {}
    keys |= {} if window is None else {"window": window}
    return compare(job_of(Backtest, keys, "backtest()"), edges)


def evaluate(lists: Any, test: Any, k: int = 20, **keys: Any) -> dict[str, Any]:
    """The `metrics` of lists that any tool has made, as a table or a file of `user, item, rank`."""
    call = job_of(EdgesCall, {"k": k, **keys}, "evaluate()")
    return evaluate_lists(lists, as_input(test), call.data, call)


def load(path: str | os.PathLike, threads: int | None = None, *, device: str = "cpu") -> Model:
    """Open a model that `grabi train` or `Model.save` wrote.

    Its queries run on `device`, and use at most `threads` threads each.
    """
    call = job_of(LoadCall, {"threads": "auto" if threads is None else threads, "device": device})
    count = available_cores() if isinstance(call.threads, str) else call.threads
    with limit(count):
        return Model(read_model(Location.of(path), ALONE), count, scorer_for(call, ALONE))


def cut(users: Any, items: Any, shards: int, partition: Any = "auto", **keys: Any) -> np.ndarray:
    """The shard of each edge (users[i], items[i]). The cut's options may drop `partition.`."""
    from grabi.partition.placement import apply_cut
    from grabi.trainer.run.layout import make_plan, staying_side

    require(
        isinstance(shards, int | np.integer) and 1 <= shards <= MAX_SHARDS,
        f"shards must be from 1 to {MAX_SHARDS}.",
    )
    own = job_of(CutCall, {"partition": partition}).partition.names()
    keys = {f"partition.{key}" if key in own else key: value for key, value in keys.items()}
    job = job_of(CutCall, {"partition": partition, "layers": 1, **keys}, "cut()")
    require(job.layers == 1, "layers cannot act here: all layers share one cut.")
    table, world = as_table({"user": users, "item": items}), ALONE
    if not len(table):
        return np.empty(0, np.int32)
    with working(job, world):
        dataset = load_dataset(
            job.data.replace(holdout=0), job.seed, world, table, stay=staying_side(job)
        )
        if job.partition.name == "auto":
            placement = make_plan(dataset, job, int(shards)).placement
        else:
            placement = apply_cut(dataset.train, job.partition, int(shards), job.seed)
        assert placement
        graph = placement.graph
        u, v = (graph.side(f"{role}s").directory.find_any(table[role]) for role in ("user", "item"))
        edges = arrays.find_in_runs(graph.starts("users"), graph.edges.items, u, v)
        return arrays.take(placement.assigned, edges).astype(np.int32)


def _job(
    kind: type[Job], caller: str, data: Any, test: Any, keys: dict[str, Any]
) -> tuple[Job, list[Input | None]]:
    inputs = [None if given is None else as_input(given) for given in (data, test)]
    if isinstance(keys.get("init"), Model):
        keys = keys | {"init": keys["init"]._trained}
    paths = zip(("path", "test_path"), inputs, strict=True)
    job = job_of(kind, {key: path for key, path in paths if isinstance(path, str)} | keys, caller)
    require(data is not None or job.data.path or job.data.shards, "There is no data to fit.")
    require(data is None or not job.data.shards, "Give either data or shards, not both.")
    require(
        test is None or not (job.data.holdout or job.data.shards or job.data.split_at),
        "test cannot act beside holdout, split_at or shards.",
    )
    if job.out:  # the job knows of single paths, but not of lists
        lists = zip(("data", "test"), inputs, strict=True)
        listed = [(key, path) for key, some in lists if isinstance(some, tuple) for path in some]
        out = Location.of(job.out)
        protect_inputs(listed, out, MODEL_RESULT.files_in(out) if listed else [])
    if job.data.holdout is None and job.data.split == "random" and not job.data.shards:
        job = job.replace(data=job.data.with_defaults(holdout=0.0))
    return job, inputs


def _trained(job: Train, inputs: list[Input | None], progress: bool | None) -> Model:
    threads = None if isinstance(job.threads, str) else job.threads
    ranks = ranks_to_start(job)
    progress = in_notebook() if progress is None else progress
    if not ranks:
        return Model(_train(this_world(job), job, inputs, progress), threads)

    from grabi.launch.local import LocalRanks

    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalRanks(ranks, job.timeout, _TRAINER) as local,
    ):
        job = job.replace(
            out=job.out or str(Path(scratch) / "model"), report=job.report and bool(job.out)
        )
        local.run(_train_and_save, job, inputs, progress)
        return load(str(job.out), threads=threads)


def _train(world: Group, job: Train, inputs: list[Input | None], progress: bool) -> TrainedModel:
    from grabi.trainer.run.pipeline import train
    from grabi.trainer.run.sources import Source

    source = Source(world, inputs[0], inputs[1])
    with EpochBars() as bars:
        on_epoch = bars.on_epoch if progress and world.rank == 0 else None
        if isinstance(job, Tune):
            from grabi.trainer.tuning.tune import tune as search

            return search(job, source, on_epoch)
        return train(job, source, on_epoch)


def _train_and_save(world: Group, job: Train, inputs: list[Input | None], progress: bool) -> None:
    """The model comes back through `job.out`, because each rank has only a share of it."""
    _train(world, job, inputs, progress)
