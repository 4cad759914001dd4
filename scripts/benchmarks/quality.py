"""Recall@20 and seconds on public logs: grabi's default, softmax and tune, beside implicit."""

import argparse
import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import scipy.sparse
from contenders import timed
from graphs import data_file
from implicit.cpu.als import AlternatingLeastSquares
from implicit.cpu.bpr import BayesianPersonalizedRanking
from threadpoolctl import threadpool_limits

import grabi
from grabi.kernels.api import Candidates
from grabi.kernels.cpu.scorer import CpuScorer

#: Logs without test edges of their own lose a random tenth.
WHOLE_LOGS = {"shop": "shop/purchases.csv.gz", "walmart": "graphs/walmart.csv.gz"}
DIM = {"algo.dim": 64}


class Log:
    """`lastfm-counts` keeps its values. All others are taken as clicks."""

    def __init__(self, name: str) -> None:
        names = ["user", "item", "value"][: 3 if name.endswith("-counts") else 2]

        def read(path: str) -> pa.Table:
            table = pyarrow.csv.read_csv(data_file(path))
            return table.select(range(len(names))).rename_columns(names)

        if name in WHOLE_LOGS:
            pairs = pa.table(read(WHOLE_LOGS[name]).to_pandas().drop_duplicates().to_dict("list"))
            held = np.random.default_rng(0).random(len(pairs)) < 0.1
            self.train, self.test = pairs.filter(~held), pairs.filter(held)
        else:
            folder = name.removesuffix("-counts")
            self.train, self.test = (read(f"{folder}/{part}.csv.gz") for part in ("train", "test"))

    @functools.cached_property
    def matrices(self) -> list[scipy.sparse.csr_matrix]:
        both, count = pa.concat_tables([self.train, self.test]), len(self.train)
        users, items = (np.unique(both[n].to_numpy(), return_inverse=True)[1] for n in (0, 1))
        values = both[2].to_numpy() if both.num_columns > 2 else np.ones(len(both))
        shape = users.max() + 1, items.max() + 1
        return [
            scipy.sparse.csr_matrix((values[part], (users[part], items[part])), shape, np.float32)
            for part in (slice(count), slice(count, None))
        ]

    def ours(self, call: Callable = grabi.fit, **keys: Any) -> tuple[float, float]:
        seconds, model = timed(lambda: call(self.train, test=self.test, **keys))
        self.last = model
        return model.summary["metrics"]["recall@20"], seconds

    def tune_ials(self, **keys: Any) -> tuple[float, float]:
        return self.ours(grabi.tune, algo="ials", trials=14, keep="epochs", **DIM, **keys)

    @functools.cached_property
    def tuned_ials(self) -> tuple[tuple[float, float], grabi.IALS]:
        """Without links, so that implicit can train the same model."""
        return self.tune_ials(links=False), self.last.algo

    def peer(self, make: Callable[[], Any], confidence: str = "linear") -> tuple[float, float]:
        train, test = self.matrices
        given = train.copy()
        given.data = {"linear": abs, "log": np.log1p, "none": np.sign}[confidence](given.data)
        with threadpool_limits(1, "blas"):
            model = make()
            seconds, _ = timed(lambda: model.fit(given, show_progress=False))
        scorer, items = CpuScorer(), np.arange(train.shape[1])
        tiles = scorer.tiles(Candidates(model.item_factors, 0.0 * items, items, items))
        best, _ = scorer.top(model.user_factors, [tiles], train.indptr, train.indices, 20)
        hits = (test[np.arange(len(best))[:, None], best] > 0).getnnz(1)
        wanted = test.getnnz(1)
        return float(np.mean(hits[wanted > 0] / wanted[wanted > 0])), seconds

    def tuned_peer(self) -> tuple[float, float]:
        """The options that grabi's search found for the same loss. Its seconds are left out."""
        algo = self.tuned_ials[1]
        make = functools.partial(
            AlternatingLeastSquares, 64, algo.reg, 1 + algo.alpha, random_state=0
        )
        return self.peer(make, algo.confidence)

    def popularity(self) -> tuple[float, None]:
        self.ours(algo=grabi.IALS(epochs=1))
        return self.last.summary["baseline"]["recall@20"], None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--logs", nargs="+", default=["gowalla", "citeulike", "lastfm-counts", "ml-1m"]
    )
    parser.add_argument("--rows", nargs="+", help="the first words of the rows to run")
    parser.add_argument("--minutes", type=float, default=3, help="for tune")
    options = parser.parse_args()
    logging.getLogger("grabi").setLevel(logging.ERROR)
    rows: dict[str, Callable[[Log], tuple]] = {
        "popularity": Log.popularity,
        "default (`auto`, D = 32)": Log.ours,
        "auto at D = 64": lambda log: log.ours(**DIM),
        "ials, tuned at D = 64": lambda log: log.tuned_ials[0],
        "the same, with links if they help": Log.tune_ials,
        "softmax": lambda log: log.ours(algo="softmax"),
        "tune": lambda log: log.ours(grabi.tune, minutes=options.minutes),
        "implicit's ALS, default": lambda log: log.peer(
            lambda: AlternatingLeastSquares(random_state=0)
        ),
        "implicit's ALS, tuned at D = 64": Log.tuned_peer,
        "implicit's BPR, default": lambda log: log.peer(
            lambda: BayesianPersonalizedRanking(random_state=0)
        ),
    }
    logs = [Log(name) for name in options.logs]
    for algo in (grabi.IALS(epochs=1), grabi.IALS(dim=64, epochs=1), grabi.Softmax(epochs=1)):
        logs[-1].ours(algo=algo)  # compiles
    print(
        f"| Recall@20, and seconds | {' | '.join(options.logs)} |\n"
        + "|---" * (len(logs) + 1)
        + "|"
    )
    for name, run in rows.items():
        if not options.rows or name.startswith(tuple(options.rows)):
            cells = [f"{r:.4f}" if s is None else f"{r:.4f}, {s:.1f} s" for r, s in map(run, logs)]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
