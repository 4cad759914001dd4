"""The Python API."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from grabi.base.errors import require
from grabi.comm import Group
from grabi.config.jobs import Job
from grabi.config.keys import job_of
from grabi.data.dataset import load_dataset
from grabi.data.readers import Input, as_input
from grabi.data.readers.tables import as_table
from grabi.launch.local import LocalRanks, ranks_to_start, this_world
from grabi.model import Model
from grabi.native import arrays
from grabi.partition.cuts.base import MAX_SHARDS
from grabi.partition.placement import apply_cut
from grabi.scopes import check_call
from grabi.storage.files import Location
from grabi.trainer.run import pipeline
from grabi.trainer.run.devices import Devices
from grabi.trainer.run.layout import make_plan, staying_side
from grabi.trainer.run.preparation import Preparer
from grabi.trainer.run.runtime import computing

__all__ = ["Model", "cut", "fit", "load"]


def fit(data: Any = None, algo: Any = "auto", *, test: Any = None, **keys: Any) -> Model:
    """Train a model on all of `data`, and measure it on `test` if that is given.

    Both are paths, pandas or Polars frames, Arrow tables or SciPy sparse matrices. `keys` are
    those of the command line: `ranks=4`, `user="customer"`, `**{"partition.alpha": 3}`.
    Under torchrun every rank makes the same call, and gets the whole model.
    """
    inputs = [None if given is None else as_input(given) for given in (data, test)]
    paths = dict(zip(("path", "test_path"), inputs, strict=True))
    job = job_of({"algo": algo, **{k: v for k, v in paths.items() if isinstance(v, str)}, **keys})
    check_call("fit", job)
    require(data is not None or job.data.path or job.data.shards, "There is no data to fit.")
    require(data is None or not job.data.shards, "Give either data or shards, not both.")
    require(
        test is None or not (job.data.holdout or job.data.shards),
        "test cannot act beside holdout or shards.",
    )
    if job.data.holdout is None and job.data.split == "random" and not job.data.shards:
        job.data.holdout = 0.0

    if ranks := ranks_to_start(job):
        with tempfile.TemporaryDirectory() as scratch, LocalRanks(ranks, job.timeout) as local:
            job = replace(
                job,
                out=job.out or str(Path(scratch) / "model"),
                report=job.report and bool(job.out),
            )
            local.run(_train, job, *inputs)
            return load(str(job.out))
    return Model.presenting(pipeline.train(job, Preparer(this_world(job), inputs[0], inputs[1])))


def load(path: str | os.PathLike, *, device: str = "cpu") -> Model:
    """Open a model that `grabi train` or `Model.save` wrote. It answers on `device`."""
    model = Model.presenting(Model.read(Location.of(path), Group()))
    model.scorer = Devices(job_of({"device": device}), Group()).for_queries()
    return model


def cut(users: Any, items: Any, shards: int, partition: Any = "auto", **keys: Any) -> np.ndarray:
    """The shard of each edge (users[i], items[i]). The cut's options may drop `partition.`."""
    require(
        isinstance(shards, int | np.integer) and 1 <= shards <= MAX_SHARDS,
        f"shards must be from 1 to {MAX_SHARDS}.",
    )
    own = vars(job_of({"partition": partition}).partition)
    keys = {f"partition.{key}" if key in own else key: value for key, value in keys.items()}
    job = job_of({"partition": partition, "layers": 1, **keys})
    require(job.layers == 1, "layers cannot act here: all layers share one cut.")
    check_call("cut", job)
    table, world = as_table({"user": users, "item": items}), Group()
    if not len(table):
        return np.empty(0, np.int32)
    with computing(job, world):
        dataset = load_dataset(
            replace(job.data, holdout=0), job.seed, world, table, stay=staying_side(job)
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


def _train(world: Group, job: Job, edges: Input | None, test: Input | None) -> None:
    pipeline.train(job, Preparer(world, edges, test))
