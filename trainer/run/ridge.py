"""A ridge regression from features F to dense rows Y, whose rows are spread over the ranks.

Its weights are kept as W = Fᵀ·A. So its state, the dual A, is one more row for each vertex, which
a checkpoint stores like any other.
"""

import numpy as np
import torch

from grabi.comm import Group
from grabi.models.feature_matrix import FeatureMatrix

_SETTLED = 100  # stop once the gradient's norm is this × eps × its first norm


class Ridge:
    """Minimizes |Y − F·W|² + reg·|W|². All ranks must call each method."""

    def __init__(self, matrix: FeatureMatrix, reg: float, world: Group) -> None:
        self.matrix, self.reg, self.world = matrix, reg, world

    def weights(self, dual: np.ndarray) -> np.ndarray:
        return self.world.all_reduce(torch.from_numpy(self.matrix.transposed_times(dual))).numpy()

    def improved(self, dual: np.ndarray, wanted: np.ndarray, steps: int) -> np.ndarray:
        """Take conjugate-gradient steps on W. The loss falls at every step, however few there are.

        All columns use the same step size.
        """
        dual = dual.copy()
        direction = residual = wanted - self.matrix @ self.weights(dual) - self.reg * dual
        change = gradient = self.weights(residual)
        norm = first = self._shared_square(gradient)
        for _ in range(steps):
            if not norm > (_SETTLED * np.finfo(dual.dtype).eps) ** 2 * first:
                break
            image = self.matrix @ change
            curvature = self.world.all_sum(_square(image)) + self.reg * self._shared_square(change)
            length = norm / curvature
            dual += length * direction
            residual = residual - length * (image + self.reg * direction)
            gradient = self.weights(residual)
            before, norm = norm, self._shared_square(gradient)
            direction = residual + norm / before * direction
            change = gradient + norm / before * change
        return dual

    def _shared_square(self, table: np.ndarray) -> float:
        """The squared norm of a table that every rank has. All must agree on when to stop."""
        return self.world.from_rank0(_square(table))


def _square(table: np.ndarray) -> float:
    return float(np.einsum("nd,nd->n", table, table).sum(dtype=np.float64))
