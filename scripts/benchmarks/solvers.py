"""`nmf` and `svd` beside scikit-learn and SciPy: seconds from a matrix to equal quality."""

import argparse
import itertools
import logging
import warnings
from collections.abc import Iterator
from statistics import median

import numpy as np
import scipy.sparse
from contenders import timed
from graphs import Split, data_file, edges_of
from scipy.sparse.linalg import svds
from sklearn.decomposition import NMF
from threadpoolctl import threadpool_limits

import grabi


def matrix_of(graph: str) -> scipy.sparse.csr_matrix:
    if graph == "kos":
        rows, columns, counts = np.loadtxt(
            data_file("formats/docword.kos.txt.gz"), np.int32, skiprows=3
        ).T
        return scipy.sparse.csr_matrix((counts, (rows - 1, columns - 1)), dtype=np.float32)
    edges = edges_of(graph)
    return Split(edges, edges).matrix.maximum(0)


def ours(matrix: scipy.sparse.csr_matrix, algo: object, threads: int) -> tuple[float, float, dict]:
    """The seconds of training, those of the whole call, and the summary."""
    seconds, model = timed(lambda: grabi.fit(matrix, algo, threads=threads))
    return model.summary["seconds"]["train"], seconds, model.summary


def nmf(matrix: scipy.sparse.csr_matrix, dim: int, threads: int) -> Iterator[tuple]:
    """Errors are ‖R − XYᵀ‖ / ‖R‖. scikit-learn's multiplicative solver has its defaults."""
    norm, epochs = float(np.linalg.norm(matrix.data.astype(np.float64))), None
    while True:
        with warnings.catch_warnings(action="ignore"):
            their_seconds, peer = timed(lambda: NMF(dim, solver="mu", random_state=0).fit(matrix))
        goal = peer.reconstruction_err_ / norm
        if epochs is None:
            records = ours(matrix, grabi.NMF(dim=dim, missing="zero", epochs=300), threads)[2][
                "epochs"
            ]
            epochs = next((r["epoch"] for r in records if r["loss"] <= goal**2), len(records))
        *seconds, summary = ours(matrix, grabi.NMF(dim=dim, missing="zero", epochs=epochs), threads)
        yield epochs, *seconds, their_seconds, summary["relative_error"], goal


def svd(matrix: scipy.sparse.csr_matrix, dim: int, threads: int) -> Iterator[tuple]:
    """Errors are the worst relative one of a singular value, against `svds` in float64."""
    exact = np.sort(svds(matrix.astype(np.float64), dim, return_singular_vectors=False, rng=0))

    def error(values: list[float]) -> float:
        return np.abs(np.sort(values) / exact - 1).max()

    def attempt(epochs: int) -> tuple[float, float, float]:
        *seconds, summary = ours(matrix, grabi.SVD(dim=dim, epochs=epochs, tol=0), threads)
        return *seconds, error(summary["singular_values"])

    epochs = None
    while True:
        their_seconds, (_, theirs, _) = timed(lambda: svds(matrix, dim, rng=0))
        goal = error(theirs)
        epochs = epochs or next((n for n in range(1, 50) if attempt(n)[2] <= goal), 50)
        *seconds, reached = attempt(epochs)
        yield epochs, *seconds, their_seconds, reached, goal


def main() -> None:
    races = {"nmf": nmf, "svd": svd}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", default=["kos", "10M"])
    parser.add_argument("--algos", nargs="+", default=list(races), choices=races)
    parser.add_argument("--dim", type=int, default=20)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # svd would say that it stops short of tol=0
    print(
        "| Graph | Algorithm | Epochs | grabi, s | with set-up | Peer, s | × grabi's "
        "| Error | Peer's |\n" + "|---" * 9 + "|"
    )
    for graph in options.graphs:
        matrix = matrix_of(graph)
        for race in (races[name] for name in options.algos):
            with threadpool_limits(options.threads, "blas"):
                rounds = itertools.islice(
                    race(matrix, options.dim, options.threads), options.rounds
                )
                epochs, train, whole, peer, *errors = map(median, zip(*rounds, strict=True))
            cells = f"{epochs:.0f} | {train:.3f} | {whole:.3f} | {peer:.3f} | {peer / train:.1f} | "
            cells += f"{errors[0]:.4g} | {errors[1]:.4g}"
            print(f"| {graph} | {race.__name__} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
