"""The models of `svd`."""

import numpy as np

from grabi.models.families.least_squares import LeastSquares


class Singular(LeastSquares):
    """A user's vector is its row of U·Σ, and an item's its row of V."""

    def learned_nothing(self, side: str) -> np.ndarray:
        """Negative values shape these vectors as much as positive ones do."""
        return np.count_nonzero(self.side(side).vectors, 1) == 0
