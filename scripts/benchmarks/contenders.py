"""grabi and its peers behind one interface: train, then say how long it took and how well."""

import contextlib
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from graphs import Split

import grabi


@dataclass
class Run:
    seconds: float
    error: Callable[[], float]  # lower is better


@dataclass
class Contender:
    name: str
    fit: Callable[[int], Run]
    #: Peers time a whole fit, so an epoch is the difference between a long and a short one.
    includes_setup: bool = True
    compiles: bool = False  # so its first fit is not timed


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(0.1)  # BLAS and OpenMP threads spin for a while after the last turn
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def ours(split: Split, algo: Any, threads: int, error: Callable[[Any], float]) -> Contender:
    def fit(epochs: int) -> Run:
        model = grabi.fit(split.train, replace(algo, epochs=epochs), threads=threads)
        return Run(sum(epoch["seconds"] for epoch in model.summary["epochs"]), lambda: error(model))

    return Contender("grabi", fit, includes_setup=False, compiles=True)


def als(split: Split, dim: int, threads: int) -> list[Contender]:
    """Test RMSE. Both take 3 CG steps on one loss, with the penalty that suits the graph."""
    import cmfrec

    matrix = split.matrix.tocoo()
    spread = float(matrix.data.std(dtype=np.float64))  # grabi penalizes standardized vectors

    def penalized(penalty: float) -> Contender:
        algo = grabi.ALS(dim=dim, reg=penalty / spread, reg_per_edge=0, bias_reg=penalty)
        return ours(split, algo, threads, split.rmse_of)

    penalty = 10.0  # cmfrec's default
    if len(split.test):
        penalty = min((5.0, 10.0, 20.0, 40.0), key=lambda each: penalized(each).fit(5).error())

    def fit_cmfrec(epochs: int) -> Run:
        model = cmfrec.CMF(
            k=dim,
            lambda_=penalty,
            niter=epochs,
            max_cg_steps=3,
            finalize_chol=False,
            precompute_for_predictions=False,
            nthreads=threads,
        )
        seconds, _ = timed(lambda: model.fit(matrix))
        return Run(seconds, lambda: split.rmse(model.predict(*split.test_pairs)))

    return [penalized(penalty), Contender("cmfrec", fit_cmfrec)]


def ials(split: Split, dim: int, threads: int) -> list[Contender]:
    """1 − recall@20 of the test edges, taken as clicks. All minimize the same loss."""
    import cmfrec
    import implicit.cpu.als
    from threadpoolctl import threadpool_limits

    algo, clicks = grabi.IALS(dim=dim), split.clicks

    def fit_implicit(epochs: int) -> Run:
        with threadpool_limits(1, "blas"):
            model = implicit.cpu.als.AlternatingLeastSquares(
                dim,
                algo.reg,
                1 + algo.alpha,
                iterations=epochs,
                num_threads=threads,
                random_state=0,
            )
            seconds, _ = timed(lambda: model.fit(clicks.matrix, show_progress=False))
        return Run(seconds, lambda: split.misses(model.user_factors, model.item_factors))

    def fit_cmfrec(epochs: int) -> Run:
        model = cmfrec.CMF_implicit(
            dim,
            algo.reg,
            algo.alpha,
            niter=epochs,
            precompute_for_predictions=False,
            nthreads=threads,
        )
        matrix = clicks.matrix.tocoo()
        seconds, _ = timed(lambda: model.fit(matrix))
        return Run(seconds, lambda: split.misses(model.A_, model.B_))

    return [
        ours(clicks, algo, threads, lambda model: split.misses(*split.vectors(model))),
        Contender("implicit", fit_implicit),
        Contender("cmfrec", fit_cmfrec),
    ]


def sgd(split: Split, dim: int, threads: int) -> list[Contender]:
    """Test RMSE. LIBMF has the penalty with which it does best on ml-1m."""
    with contextlib.redirect_stdout(None), warnings.catch_warnings(action="ignore"):
        from libmf import mf

    triples = np.column_stack([column.to_numpy() for column in split.train.columns])

    def fit_libmf(epochs: int) -> Run:
        penalties = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": 0.06, "lambda_q2": 0.06}
        model = mf.MF(
            k=dim, nr_threads=threads, nr_bins=20, nr_iters=epochs, quiet=True, **penalties
        )
        seconds, _ = timed(lambda: model.fit(triples))
        users, items = split.test_pairs
        return Run(
            seconds,
            lambda: split.rmse((model.p_factors()[users] * model.q_factors()[items]).sum(1)),
        )

    return [ours(split, grabi.SGD(dim=dim), threads, split.rmse_of), Contender("LIBMF", fit_libmf)]


def spark(split: Split, dim: int, threads: int) -> list[Contender]:
    """`als` beside Spark's, in local mode with a block per thread. Its solves are exact."""
    import pyarrow.parquet as pq
    from pyspark.ml.recommendation import ALS
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.memory": "12g",
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
        "spark.driver.host": "127.0.0.1",
    }
    cluster = SparkSession.builder.master(f"local[{threads}]").config(map=settings).getOrCreate()
    with tempfile.NamedTemporaryFile(suffix=".parquet") as file:
        pq.write_table(split.train, file.name)
        frame = cluster.read.parquet(file.name).repartition(threads).localCheckpoint()

    def error(model: Any) -> float:
        x, y = (dict(side.collect()) for side in (model.userFactors, model.itemFactors))
        return split.rmse(
            np.array([np.dot(x[u], y[v]) for u, v in zip(*split.test_pairs, strict=True)])
        )

    def fit_spark(epochs: int) -> Run:
        trainer = ALS(rank=dim, maxIter=epochs, regParam=0.08).setNumBlocks(threads)
        seconds, model = timed(lambda: trainer.fit(frame))
        return Run(seconds, lambda: error(model))

    return [
        ours(split, grabi.ALS(dim=dim), threads, split.rmse_of),
        Contender("Spark", fit_spark, compiles=True),
    ]


#: Each algorithm's contenders, grabi first, and the epochs that they run.
FIELDS = {"als": (als, 12), "ials": (ials, 15), "sgd": (sgd, 20), "spark": (spark, 12)}
