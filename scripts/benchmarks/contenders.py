"""grabi and its peers behind one interface: train for some epochs, then say how long and how well."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from graphs import Split

import grabi


@dataclass
class Run:
    seconds: float
    error: float  # lower is better


@dataclass
class Contender:
    name: str
    fit: Callable[[int], Run]
    #: Peers time a whole fit, so an epoch is the difference between a long and a short one.
    includes_setup: bool = True


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def ours(split: Split, algo: Any, threads: int, error: Callable[[grabi.Model], float]) -> Contender:
    def fit(epochs: int) -> Run:
        model = grabi.fit(split.train, replace(algo, epochs=epochs), threads=threads)
        return Run(sum(epoch["seconds"] for epoch in model.summary["epochs"]), error(model))

    return Contender("grabi", fit, includes_setup=False)


def als(split: Split, dim: int, threads: int) -> list[Contender]:
    """Test RMSE. Both use their default penalties and 3 CG steps."""
    import cmfrec

    matrix = split.matrix.tocoo()

    def fit_cmfrec(epochs: int) -> Run:
        model = cmfrec.CMF(
            k=dim,
            niter=epochs,
            max_cg_steps=3,
            finalize_chol=False,
            precompute_for_predictions=False,
            nthreads=threads,
        )
        seconds, _ = timed(lambda: model.fit(matrix))
        return Run(seconds, split.rmse(model.predict(*split.test_pairs)))

    def rmse(model: grabi.Model) -> float:
        return split.rmse(model.predict(*split.test_pairs))

    return [ours(split, grabi.ALS(dim=dim), threads, rmse), Contender("cmfrec", fit_cmfrec)]


FIELDS = {"als": (als, 12)}
