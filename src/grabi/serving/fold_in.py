"""Vectors for users that come with a history, against the items as they were trained."""

from collections.abc import Callable

import numpy as np

from grabi.base.errors import require
from grabi.config.algorithms import Softmax
from grabi.kernels.api import settled
from grabi.kernels.cpu import conjugate, passes
from grabi.kernels.cpu.passes import NO_BIASES
from grabi.kernels.cpu.runs import equal_runs, most_runs
from grabi.kernels.cpu.softmax import softmax_sums
from grabi.native import arrays, threads
from grabi.native.row_vectors import as_rows
from grabi.serving.lists import Pasts
from grabi.serving.objective import edge_pulls, edge_terms
from grabi.serving.server import Askers, Server

STEPS = 100  # at most: conjugate gradients stop once a row has converged
SOFTMAX_STEPS, _STEP, _MOMENTUM = 15, 4.0, 0.5
_SETTLED = settled(np.finfo(np.float32))


def fold_in(server: Server, pasts: Pasts) -> Askers:
    """Collective. A user who likes nothing is cold, unless the model learns from any value."""
    algo = server.model.algo
    require(algo.fold_in, f"A model of {algo.name} cannot take a history.")
    vectors, biases = _METHODS[str(algo.fold_in)](server, pasts)
    cold = (
        pasts.starts[1:] == pasts.starts[:-1]
        if algo.task == "ratings"
        else np.count_nonzero(vectors, 1) == 0
    )
    return Askers(vectors, biases, cold, pasts.seen)


def _least_squares(server: Server, pasts: Pasts) -> tuple[np.ndarray, np.ndarray]:
    """One half-step, solved to the end and with no constraint on signs."""
    model, algo, count = server.model, server.model.algo, len(pasts.starts) - 1
    neighbours, y, c = neighbours_of(server, pasts)
    x, b = np.zeros((count, algo.dim), np.float32), np.zeros(count, np.float32)
    penalties = algo.penalty((pasts.starts[1:] - pasts.starts[:-1]).astype(np.float32))
    gram = server.item_gram if algo.task == "ranking" else x[:0]
    arguments: tuple = (
        *(
            pasts.starts,
            neighbours,
            *edge_terms(algo, model.scale, pasts.values, pasts.edges.weights, np),
        ),
        *(as_rows(x), b if algo.biased else NO_BIASES, as_rows(y), c if algo.biased else NO_BIASES),
        *(penalties, np.float32(getattr(algo, "bias_reg", 0)), as_rows(gram)),
        *(as_rows(x[:0]), NO_BIASES, STEPS, _SETTLED),
    )
    runs = equal_runs(pasts.starts, most_runs()) if count > 1 else [(0, count)]
    threads.each(lambda run: conjugate.least_squares(*run, *arguments), runs)
    return x, b


def _softmax(server: Server, pasts: Pasts) -> tuple[np.ndarray, np.ndarray]:
    """Descend each user's own part of the training loss, against one fixed sample of the items."""
    algo, count = server.model.algo, len(pasts.starts) - 1
    assert isinstance(algo, Softmax)
    neighbours, y, _ = neighbours_of(server, pasts)
    weights, pull = (
        edge_pulls(algo, pasts.values, pasts.edges.weights, np),
        np.empty((count, algo.dim), np.float32),
    )
    passes.neighbour_sum(0, count, pasts.starts, neighbours, weights, as_rows(y), as_rows(pull))
    totals = np.bincount(pasts.edges.users, weights, count)
    pull /= np.where(totals > 0, totals, 1)[:, None].astype(np.float32)

    x, velocity, sample = _units(pull), np.zeros_like(pull), server.item_sample[None]
    pushes, one_group = np.where(totals > 0, algo.push, 0).astype(np.float32), np.array([0, count])
    for _ in range(SOFTMAX_STEPS):
        gradient = pull - softmax_sums(x, pushes, one_group, sample, 1 / algo.temperature)[0]
        gradient -= x * np.einsum("nd,nd->n", gradient, x)[:, None]
        velocity = _MOMENTUM * velocity + _STEP * algo.temperature * gradient
        x = _units(x + velocity)
    return x, np.zeros(count, np.float32)


def _units(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def neighbours_of(server: Server, pasts: Pasts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's row in the vectors and biases of the items that occur, and those tables."""
    items, rows = server.model.items, pasts.edges.items.copy()
    vectors, biases = items.fetch(arrays.distinct(rows, len(items.directory)), "vector", "bias")
    return rows, vectors.astype(np.float32, copy=False), biases.astype(np.float32, copy=False)


_METHODS: dict[str, Callable[[Server, Pasts], tuple[np.ndarray, np.ndarray]]] = {
    "least squares": _least_squares,
    "softmax": _softmax,
}
