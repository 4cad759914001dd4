"""Vectors for users that come with a history, against the items as they were trained."""

from collections.abc import Callable

import numpy as np

from grabi.base.errors import require
from grabi.config.algorithms import Softmax
from grabi.data.directory import UNKNOWN
from grabi.kernels.api import settled
from grabi.kernels.cpu import conjugate, passes
from grabi.kernels.cpu.attention import softmax_sums
from grabi.kernels.cpu.passes import NO_BIASES
from grabi.kernels.cpu.runs import equal_runs, most_runs
from grabi.native import arrays, threads
from grabi.native.row_vectors import as_rows
from grabi.serving.history import History
from grabi.serving.objective import edge_terms, edge_weights
from grabi.serving.seen import Lists
from grabi.serving.server import Askers, Server

STEPS = 100  # at most: conjugate gradients stop once a row has converged
SOFTMAX_STEPS, _STEP, _MOMENTUM = 15, 4.0, 0.5
_SETTLED = settled(np.finfo(np.float32))


def fold_in(server: Server, history: History) -> Askers:
    """Each of the history's users on this rank. Only items that the model knows count."""
    algo, world = server.model.algo, server.model.world
    require(algo.fold_in, f"A model of {algo.name} cannot take a history.")
    require(
        history.values is not None
        or algo.task == "ranking"
        or not world.all_sum(len(history.rows)),
        f"A history for {algo.name} needs ratings.",
    )
    values = np.ones(len(history.rows), np.float32) if history.values is None else history.values
    counted = history.items != UNKNOWN
    if algo.task == "ranking":
        counted &= values != 0
    starts = arrays.offsets(history.rows[counted], len(history.users.ids))
    seen = Lists(starts, history.items[counted])
    vectors, biases = _METHODS[str(algo.fold_in)](server, seen, values[counted])
    return Askers(vectors, biases, starts[1:] == starts[:-1], seen)


def _least_squares(
    server: Server, seen: Lists, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One half-step, solved to the end and with no constraint on signs."""
    model, algo, count = server.model, server.model.algo, len(seen.starts) - 1
    neighbours, y, c = _neighbours(server, seen)
    x, b = np.zeros((count, algo.dim), np.float32), np.zeros(count, np.float32)
    penalties = algo.penalty((seen.starts[1:] - seen.starts[:-1]).astype(np.float32))
    gram = server.item_gram if algo.task == "ranking" else x[:0]
    arguments: tuple = (
        *(seen.starts, neighbours, *edge_terms(algo, model.scale, values, np)),
        *(as_rows(x), b if algo.biased else NO_BIASES, as_rows(y), c if algo.biased else NO_BIASES),
        *(penalties, np.float32(getattr(algo, "bias_reg", 0)), as_rows(gram), STEPS, _SETTLED),
    )
    runs = equal_runs(seen.starts, most_runs()) if count > 1 else [(0, count)]
    threads.each(lambda run: conjugate.least_squares(*run, *arguments), runs)
    return x, b


def _softmax(server: Server, seen: Lists, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Descend each user's own part of the training loss, against one fixed sample of the items."""
    algo, count = server.model.algo, len(seen.starts) - 1
    assert isinstance(algo, Softmax)
    neighbours, y, _ = _neighbours(server, seen)
    weights, pull = edge_weights(algo, values, np), np.empty((count, algo.dim), np.float32)
    passes.neighbour_sum(0, count, seen.starts, neighbours, weights, as_rows(y), as_rows(pull))
    totals = np.bincount(np.arange(count).repeat(np.diff(seen.starts)), weights, count)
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


def _neighbours(server: Server, seen: Lists) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's row in the vectors and biases of the items that occur, and those tables."""
    items, rows = server.model.items, seen.entries.copy()
    vectors, biases = items.fetch(arrays.distinct(rows, len(items.directory)), "vector", "bias")
    return rows, vectors.astype(np.float32, copy=False), biases.astype(np.float32, copy=False)


_METHODS: dict[str, Callable[[Server, Lists, np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    "least squares": _least_squares,
    "softmax": _softmax,
}
