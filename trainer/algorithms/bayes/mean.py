"""The running mean of the draws, in the memory of one draw."""

import numpy as np
import torch
from torch import Tensor

from grabi.kernels.types import Factors
from grabi.trainer.grid import Grid

_NEGLIGIBLE = 1e-6  # times the largest singular value


class RunningMean:
    """The draws' vectors turn slowly, so their products are averaged, and not the vectors.

    After each draw an SVD cuts that mean back to D columns.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.factors, self._weights = grid, {}, {}
        for side in grid.sides:
            vectors = side.zeros().new_zeros(len(side.keys), len(side.columns.mine))
            self.factors[side.name] = Factors(vectors, side.zeros())
            # The cut should fit busy vertices best, since most predictions are theirs.
            roots = side.owned(side.degrees).sqrt()
            (total,) = grid.sum_shares(side.vertex_share(roots))
            self._weights[side.name] = (roots * (len(side.directory) / total)).sqrt()[:, None]

    def add(self, draw: dict[str, Tensor], share: float) -> None:
        """Blend in a draw, which has the owned rows of each side, with the biases last."""
        both, grams = {}, []
        for side in self.grid.sides:
            vectors, biases = map(side.owned, self.factors[side.name].tensors)
            biases.lerp_(draw[side.name][:, -1], share)
            parts = (1 - share) ** 0.5 * vectors, share**0.5 * draw[side.name][:, :-1]
            both[side.name] = torch.cat(parts, 1)
            grams.append(side.gram(both[side.name] * self._weights[side.name]))
        dim = self.grid.users.columns.dim
        bases = self.grid.decide(lambda: _truncation(grams, dim), 2, 2 * dim, dim)
        for side, basis in zip(self.grid.sides, bases, strict=True):
            vectors = side.owned(self.factors[side.name].vectors)
            vectors.copy_(side.times(both[side.name], vectors.new_tensor(basis)))


def _truncation(grams: list[Tensor], dim: int) -> np.ndarray:
    """The matrices that take two tables to the balanced factors of their product's top `dim`."""
    roots = []
    for gram in grams:
        values, vectors = np.linalg.eigh(gram.cpu().double().numpy())
        roots.append(vectors * np.sqrt(values.clip(0)) @ vectors.T)
    left, values, right = np.linalg.svd(roots[0] @ roots[1])
    left, values, right = left[:, :dim], values[:dim], right[:dim].T
    signs = np.sign(left[abs(left).argmax(0), np.arange(dim)])
    scales = signs / np.sqrt(np.where(values > _NEGLIGIBLE * values[0], values, np.inf))
    return np.stack([roots[1] @ right * scales, roots[0] @ left * scales])
