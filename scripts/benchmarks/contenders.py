"""grabi and its peers behind one interface: train, then say how long it took and how well."""

import contextlib
import ctypes.util
import functools
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from graphs import Split

import grabi

_CMFREC_PENALTY = 10.0  # its default, for vectors and biases alike


@dataclass
class Run:
    seconds: float
    error: Callable[[], float]  # lower is better


@dataclass
class Contender:
    name: str
    fit: Callable[..., Run]
    #: Peers time a whole fit, so an epoch is the difference between a long and a short one.
    includes_setup: bool = True
    compiles: bool = False  # so its first fit is not timed

    def varied(self, option: str) -> "Contender":
        """grabi, with a whole-numbered option as in `cg_steps=2`."""
        name, _, value = option.partition("=")
        fit = functools.partial(self.fit, **{name: int(value)})
        return replace(self, name=f"{self.name}, {option}", fit=fit)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(0.1)  # BLAS and OpenMP threads spin for a while after the last turn
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def ours(split: Split, algo: Any, threads: int, error: Callable[[Any], float]) -> Contender:
    def fit(epochs: int, **options: int) -> Run:
        model = grabi.fit(split.train, replace(algo, epochs=epochs, **options), threads=threads)
        return Run(sum(epoch["seconds"] for epoch in model.summary["epochs"]), lambda: error(model))

    return Contender("grabi", fit, includes_setup=False, compiles=True)


def als(split: Split, dim: int, threads: int) -> list[Contender]:
    """Test RMSE, with 3 CG steps. Each tool's default penalties are scaled to suit the graph."""
    return [
        tool(split, dim, threads, _best_strength(tool, split, threads))
        for tool in (_our_als, _cmfrec_als)
    ]


@functools.cache
def _best_strength(tool: Callable[..., Contender], split: Split, threads: int) -> float:
    if not len(split.test):
        return 1.0
    strengths = (0.125, 0.25, 0.5, 1.0, 2.0)
    return min(strengths, key=lambda strength: tool(split, 20, threads, strength).fit(6).error())


def _our_als(split: Split, dim: int, threads: int, strength: float) -> Contender:
    reg, per_edge = strength * grabi.ALS.reg, strength * grabi.ALS.reg_per_edge
    algo = grabi.ALS(dim=dim, reg=reg, reg_per_edge=per_edge, bias_reg=strength * _CMFREC_PENALTY)
    return ours(split, algo, threads, split.rmse_of)


def _cmfrec_als(split: Split, dim: int, threads: int, strength: float) -> Contender:
    import cmfrec

    matrix = split.matrix.tocoo()

    def fit(epochs: int) -> Run:
        model = cmfrec.CMF(
            k=dim,
            lambda_=strength * _CMFREC_PENALTY,
            niter=epochs,
            max_cg_steps=3,
            finalize_chol=False,
            precompute_for_predictions=False,
            nthreads=threads,
        )
        seconds, _ = timed(lambda: model.fit(matrix))
        return Run(seconds, lambda: split.rmse(model.predict(*split.test_pairs)))

    return Contender("cmfrec", fit)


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

    if not all(map(ctypes.util.find_library, ("blas", "lapack"))):
        sys.exit("Spark is unfairly slow without the system's BLAS and LAPACK. Install OpenBLAS.")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the JVM, whose tasks already fill the cores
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
