"""Small graphs and helpers that tests share."""

import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

import forked
import grabi
from grabi.base.errors import Stopped
from grabi.comm import Group
from grabi.config.data import Data
from grabi.config.jobs import Partition, Train
from grabi.config.keys import job_of
from grabi.data.dataset import read_graph
from grabi.data.features import Features
from grabi.data.stored import EdgeRows
from grabi.models.feature_map import FeatureMap
from grabi.storage.files import Location
from grabi.trainer.run import pipeline, shards
from grabi.trainer.run.sources import Source

#: Without a GPU, conftest.py has Triton interpret its kernels.
TRITON_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def ratings(users=40, items=25, density=0.3, seed=0):
    """Whole stars from a rank-2 model. Every vertex has an edge; user 0 and item 0 are hubs."""
    random = np.random.default_rng(seed)
    seen = random.random((users, items)) < density
    seen[0], seen[:, 0] = True, True
    stars = 3 + random.normal(size=(users, 2)) @ random.normal(size=(2, items))
    u, v = np.nonzero(seen)
    return pa.table({"user": u, "item": v, "rating": stars[u, v].round().clip(1, 5)})


def table_of(matrix):
    u, v = np.nonzero(matrix)
    return pa.table({"user": u, "item": v, "value": matrix[u, v]})


def dense(table):
    """The values, and which cells have one."""
    u, v = (table[column].to_numpy() for column in (0, 1))
    values, seen = np.zeros((2, u.max() + 1, v.max() + 1))
    values[u, v], seen[u, v] = table[2].to_numpy() if table.num_columns > 2 else 1, 1
    return values, seen.astype(bool)


def by_id(model, side):
    """A side's vectors and biases, in the order of its ids."""
    embedding = model._trained.side(side)
    order = np.argsort(embedding.table()["id"].to_numpy())
    return embedding.vectors[order], embedding.biases[order]


def scores(model):
    """Every pair's unclipped prediction."""
    (x, b), (y, c) = by_id(model, "users"), by_id(model, "items")
    return model._trained.family.predictor.scale.restored(x @ y.T + b[:, None] + c)


def strays(out):
    """The files in a result's folder that do not belong to the result."""
    folder = Location.of(out)
    listed = json.loads((folder / "manifest.json").read())["parts"]
    return {*folder.listing()} - {*listed, "manifest.json", "summary.json", "report.html"}


def rms(differences):
    return float(np.sqrt(np.mean(np.square(differences, dtype=np.float64))))


def fit_on_rank(world, arguments, keys):
    model = grabi.fit(*arguments, **keys)
    return model if world.rank == 0 else None


def stopped_on_rank(world, epoch, edges, keys):
    """Train until the last rank gets SIGTERM in `epoch`, and return the message."""

    def progress(record, _):
        if record["epoch"] == epoch and world.rank == world.size - 1:
            signal.raise_signal(signal.SIGTERM)

    try:
        pipeline.train(job_of(Train, {"holdout": 0, **keys}), Source(world, edges), progress)
    except Stopped as stop:
        return str(stop)


def rows_on_rank(world, source, keys):
    graph = read_graph(source, Data(**keys), world)
    graph.edges.recents = graph.edges.times = graph.edges.counts = None
    return [tuple(row.values()) for row in EdgeRows(graph)(slice(None)).to_pylist()]


def read(source, **keys):
    """The edges that grabi finds in a file or table, sorted."""
    return sorted(
        rows_on_rank(Group(), source if isinstance(source, pa.Table) else str(source), keys)
    )


def command(*arguments, torchrun=None, fresh=False, **options):
    ranks = ["--standalone", f"--nproc-per-node={torchrun}"] if torchrun else []
    if not fresh:
        return forked.run(arguments, torchrun=ranks, **options)
    launcher = ["-m", "torch.distributed.run", *ranks] if torchrun else []
    line = [sys.executable, *launcher, "-m", "grabi", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while True:
        with contextlib.suppress(FileNotFoundError):  # a checkpoint went while it was looked at
            if condition():
                return
        assert time.monotonic() < deadline
        time.sleep(0.02)


def write_shards(world, keys):
    return shards.partition(job_of(Partition, keys), world)


def colours(users=60, each=12, seed=0):
    """Clicks on 60 items. A user picks only items of its own colour, which is its id modulo 3."""
    random = np.random.default_rng(seed)
    items = [user % 3 + 3 * random.permutation(20)[:each] for user in range(users)]
    return pd.DataFrame({"user": np.arange(users).repeat(each), "item": np.concatenate(items)})


def encoded(source, **keys):
    """The features of items as a regression sees them, with a row for each id."""
    features = Features.read(
        str(source) if isinstance(source, Path) else source, "items", Data(**keys)
    )
    known = FeatureMap.for_features(features, np.ones(len(features.ids), bool))
    matrix = known.tags(features).toarray()
    matrix[:, known.number_columns] = known.numbers(features, slice(None))
    frame = pd.DataFrame(matrix, features.ids.to_pylist(), known.table.directory.ids.to_pylist())
    return frame.drop(columns="always").sort_index(axis=1)


def rated_colours():
    """Each user gives 4 or 5 stars to items of its own colour, and 1 or 2 to some of the next."""
    liked, disliked = colours(), colours(each=6, seed=1)
    disliked["item"] = (disliked["item"] + 1) % 60
    stars = np.r_[4 + liked.index % 2, 1 + disliked.index % 2]
    return pd.concat([liked, disliked], ignore_index=True).assign(rating=stars)


def items_of(table):
    return table["item"].to_pylist()
