"""The work around training, on the 10M-edge graph: reading a CSV, and recommending to everyone."""

import argparse
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import median

import implicit.cpu.als
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import scipy.sparse
from contenders import timed
from graphs import Split, edges_of
from threadpoolctl import threadpool_limits

import grabi
from grabi.comm import Group
from grabi.config.jobs import Train
from grabi.config.keys import job_of
from grabi.trainer.run import pipeline
from grabi.trainer.run.sources import Source


def race(
    task: str, peer: str, ours: Callable[[], float], theirs: Callable[[], float], rounds: int
) -> None:
    ours()  # compiles
    mine, other = map(median, zip(*((ours(), theirs()) for _ in range(rounds)), strict=True))
    print(f"| {task} | {mine:.2f} | {peer} | {other:.2f} | {other / mine:.1f} |", flush=True)


def until_the_first_epoch(path: str, threads: int) -> float:
    job = job_of(
        Train, {"path": path, "holdout": 0, "threads": threads, "algo": grabi.ALS(dim=64, epochs=1)}
    )
    start, began = time.perf_counter(), []
    pipeline.train(
        job,
        Source(Group()),
        lambda epoch, _: began.append(time.perf_counter() - epoch["seconds"]),
    )
    return began[0] - start


def with_pandas(path: str) -> None:
    frame = pd.read_csv(path)
    users, items = (pd.factorize(frame[side])[0] for side in ("user", "item"))
    scipy.sparse.csr_matrix((frame["rating"].to_numpy(np.float32), (users, items))).T.tocsr()


def reading(task: str, edges: pa.Table, threads: int, rounds: int) -> None:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        unquoted = pyarrow.csv.WriteOptions(quoting_header="none", quoting_style="none")
        pyarrow.csv.write_csv(edges, file.name, unquoted)
        race(
            task,
            "pandas and SciPy",
            lambda: until_the_first_epoch(file.name, threads),
            lambda: timed(lambda: with_pandas(file.name))[0],
            rounds,
        )


def recommending(split: Split, threads: int, rounds: int) -> None:
    trained = grabi.fit(split.train, grabi.IALS(dim=64, epochs=5), threads=threads)
    x, y = split.vectors(trained)
    users = np.unique(split.train["user"])
    with threadpool_limits(1, "blas"):
        peer = implicit.cpu.als.AlternatingLeastSquares(64, num_threads=threads)
    peer.user_factors, peer.item_factors = x, y

    def ours() -> tuple[float, object]:
        tables = trained._trained
        fresh = grabi.Model(replace(tables, seen=tables.seen.of_graph(tables.seen.graph)), threads)
        return timed(lambda: fresh.recommend(k=10))  # with nothing cached

    def theirs() -> float:
        return timed(lambda: peer.recommend(users, split.matrix[users], N=10))[0]

    race("top 10 for all users", "implicit", lambda: ours()[0], theirs, rounds)

    found = ours()[1]["item"].to_numpy().reshape(-1, 10)
    for block in np.array_split(np.arange(len(users)), 100):
        worth = x[users[block]].astype(np.float64) @ y.T
        worth[split.matrix[users[block]].nonzero()] = -np.inf
        best = -np.sort(np.partition(-worth, 10)[:, :10])
        np.testing.assert_allclose(np.take_along_axis(worth, found[block], 1), best, atol=1e-5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    edges = edges_of("10M")
    print("| Task | grabi, s | Peer | s | × grabi's |\n" + "|---" * 5 + "|")
    named = {
        side: pc.binary_join_element_wise(prefix, edges[side].cast("string"), "")
        for side, prefix in (("user", "customer-"), ("item", "SKU"))
    }
    reading("from CSV to the first epoch", edges, options.threads, options.rounds)
    texts = pa.table(named | {"rating": edges["rating"]})
    reading("the same, with text ids", texts, options.threads, options.rounds)
    recommending(Split(edges, edges).clicks, options.threads, options.rounds)


if __name__ == "__main__":
    main()
