"""The models of `als` and `sgd`."""

from grabi.models.families.least_squares import LeastSquares


class BiasedRatings(LeastSquares):
    """rating ≈ mean + scale·(user bias + item bias + x·y), on the observed cells."""

    has_biases = True
