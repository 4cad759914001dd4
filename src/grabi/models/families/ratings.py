"""The models of `als` and `sgd`."""

import numpy as np

from grabi.models.embedding import Rows
from grabi.models.families.least_squares import LeastSquares
from grabi.models.seen import Seen
from grabi.models.user_edges import UserEdges


class BiasedRatings(LeastSquares):
    """rating ≈ mean + scale·(user bias + item bias + x·y), on the observed cells."""

    has_biases = True

    def solve(self, side: str, edges: UserEdges, rows: np.ndarray, seen: Seen) -> Rows:
        vectors, biases = super().solve(side, edges, rows, seen)
        return Rows(
            vectors.clip(0) if getattr(self.algo, "nonnegative", False) else vectors, biases
        )
