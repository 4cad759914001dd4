"""A backtest beside implicit, and `tune` beside irspack's tuning. See docs/benchmarks.md."""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse
from graphs import data_file
from threadpoolctl import threadpool_limits

import grabi

DAY, WINDOWS = 86_400, 4


def implicit_als(half_life: float | None = None, algo: Any = None) -> Callable:
    """implicit's ALS as a candidate: with its defaults, or on the loss of an `ials` of grabi's."""
    from implicit.cpu.als import AlternatingLeastSquares

    def lists(past: pa.Table, users: list, k: int) -> pd.DataFrame:
        rows = past.to_pandas()
        (u, known), (i, items) = pd.factorize(rows.user), pd.factorize(rows["item"])
        ages = (rows.time.max() - rows.time).to_numpy() / (half_life or np.inf)
        matrix = scipy.sparse.csr_matrix((0.5**ages, (u, i)), dtype=np.float32)
        popular = np.argsort(-np.asarray(matrix.sum(0)).ravel())[:k]
        options = {}
        if algo:
            weigh = {"linear": abs, "log": np.log1p, "none": np.sign}[algo.confidence]
            matrix.data = 1 + algo.alpha * weigh(matrix.data)
            options = {"factors": algo.dim, "regularization": algo.reg, "iterations": algo.epochs}
        with threadpool_limits(1, "blas"):
            model = AlternatingLeastSquares(random_state=0, **options)
            model.fit(matrix, show_progress=False)
        asked, best = known.get_indexer(users), np.tile(popular, (len(users), 1))
        returning = asked[asked >= 0]  # the others get the popular items, as they do from grabi
        best[asked >= 0] = model.recommend(returning, matrix[returning], N=k)[0]
        return pd.DataFrame({"user": np.repeat(users, k), "item": items[best.ravel()]})

    return lists


def shop(options: argparse.Namespace) -> None:
    log = pd.read_csv(data_file("shop/purchases.csv.gz"), parse_dates=["timestamp"])
    early = log[log.timestamp <= log.timestamp.max() - pd.Timedelta(days=30 * WINDOWS)]
    keys = {"minutes": options.minutes / 2, "threads": options.threads, "validation": 0.15}
    linked, plain = (
        grabi.tune(early, **keys),
        grabi.tune(early, algo="ials", links=False, **keys),
    )
    clocks = [_half_life(model) for model in (linked, plain)]
    links = linked.summary.get("links", {}).get("options")
    seconds = clocks[1] and float(clocks[1].removesuffix("d")) * DAY
    candidates = {
        "implicit, default": implicit_als(),
        "implicit, tuned by grabi": implicit_als(seconds, plain.algo),
        "grabi, default": {},
        "grabi, tuned": {"algo": linked.algo, "half_life": clocks[0], "links": links},
    }
    result = grabi.backtest(log, candidates, WINDOWS, threads=options.threads)
    result.save(options.page)
    print(
        result.verdict,
        linked.summary["tuning"]["command"],
        plain.summary["tuning"]["command"],
        sep="\n",
    )
    table, differences = (
        one.to_pandas().query("metric == 'recall@20'") for one in (result.table, result.differences)
    )
    overall = table.query("segment == 'all'")
    print(overall.pivot(index="candidate", columns="window", values="value").round(4).to_string())
    leads = differences.query("window == 'all' and segment in ('all', 'new users')")
    print(leads.round(4).to_string())


def _half_life(model: grabi.Model) -> str | None:
    tuning = model.summary["tuning"]
    return tuning["trials"][tuning["winner"] - 1].get("half_life")


def irspack(options: argparse.Namespace) -> None:
    """Each has the same minutes, with its final training. irspack tunes its iALS for NDCG@20."""
    import optuna
    from irspack import Evaluator, IALSRecommender

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for name in options.logs:
        train, test = (
            pd.read_csv(data_file(f"{name}/{n}.csv.gz")).iloc[:, :2] for n in ("train", "test")
        )
        train.columns = test.columns = ["user", "item"]
        start = time.perf_counter()
        ours = grabi.tune(train, minutes=options.minutes, threads=options.threads)
        seconds = [time.perf_counter() - start]

        start = time.perf_counter()
        (u, users), (i, items) = pd.factorize(train.user), pd.factorize(train["item"])
        held = np.random.default_rng(0).random(len(train)) < 0.1
        fitting, validation, whole = (
            scipy.sparse.csr_matrix(
                (np.ones(len(u))[some], (u[some], i[some])), (len(users), len(items))
            )
            for some in (~held, held, slice(None))
        )
        evaluator = Evaluator(validation, cutoff=20, n_threads=options.threads)
        best, trials = IALSRecommender.tune(
            fitting,
            evaluator,
            n_trials=10_000,
            timeout=int(0.85 * 60 * options.minutes),
            tuning_random_seed=0,
            n_threads=options.threads,
        )
        theirs = IALSRecommender(whole, **best | {"n_threads": options.threads}).learn()
        seconds.append(time.perf_counter() - start)
        top = np.argsort(-theirs.get_score_remove_seen(np.arange(len(users))))[:, :20]
        lists = pd.DataFrame({"user": users.repeat(20), "item": items[top.ravel()]})

        scored = (grabi.evaluate(one, test)["metrics"] for one in (ours.recommend(k=20), lists))
        counts = len(ours.summary["tuning"]["trials"]), len(trials)
        for tool, metrics, took, count in zip(
            ("grabi", "irspack"), scored, seconds, counts, strict=True
        ):
            figures = f"recall {metrics['recall@20']:.4f} | NDCG {metrics['ndcg@20']:.4f}"
            print(f"| {name} | {tool} | {figures} | {took:.0f} s | {count} trials |", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (shop, irspack)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--logs", nargs="+", default=["citeulike", "lastfm", "ml-1m"])
    parser.add_argument("--minutes", type=float, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--page", default="backtest.html", help="where the backtest's page goes")
    options = parser.parse_args()
    logging.getLogger("grabi").setLevel(logging.ERROR)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
