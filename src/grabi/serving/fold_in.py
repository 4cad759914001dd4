"""Vectors for users that come with a history, against the items as they were trained."""

import numpy as np
import torch

from grabi.base.errors import require
from grabi.data.directory import UNKNOWN
from grabi.data.graph import Graph
from grabi.kernels.cpu.backend import CpuBackend
from grabi.kernels.types import Adjacency, Factors
from grabi.native import arrays
from grabi.serving.model import Model
from grabi.serving.seen import Lists

STEPS = 100  # at most: conjugate gradients stop once a row has converged


def fold_in(model: Model, history: Graph) -> tuple[np.ndarray, np.ndarray, Lists]:
    """Each local user's vector and bias, and the known items that count in its history.

    It is one least-squares half-step, solved to the end and with no constraint on signs.
    """
    algo, kernels, edges = model.algo, CpuBackend(), history.edges
    require(
        edges.values is not None or not (algo.fits_ratings and history.total_edges),
        f"A history for {algo.name} needs ratings.",
    )
    numbers = model.items.directory.find(history.items.fetch_ids())
    values = np.ones(len(edges), np.float32) if edges.values is None else edges.values
    counted = (numbers != UNKNOWN)[edges.items] & (algo.fits_ratings | (values != 0))
    starts = arrays.offsets(edges.users[counted], len(history.users))
    neighbours = edges.items[counted]

    vectors, biases = (
        torch.from_numpy(table).float() for table in model.items.fetch(numbers, "vector", "bias")
    )
    items = Factors(vectors, biases if algo.biased else None)
    x, b = vectors.new_zeros(len(history.users), algo.dim), biases.new_zeros(len(history.users))
    degrees = torch.from_numpy(np.diff(starts)).float()
    problem = algo.solver.problem(algo, model.scale, torch.from_numpy(values[counted]), degrees)
    if not algo.fits_ratings:
        problem.gram = torch.from_numpy(model.item_gram).float()
    adjacency = Adjacency(torch.from_numpy(starts), torch.from_numpy(neighbours))
    kernels.least_squares(adjacency, problem, Factors(x, b if algo.biased else None), items, STEPS)
    return x.numpy(), b.numpy(), Lists(starts, numbers[neighbours])
