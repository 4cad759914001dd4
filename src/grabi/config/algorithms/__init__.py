"""Each algorithm's options. They also name its solver, and the family of models that it makes."""

from grabi.config.algorithms.auto import Auto
from grabi.config.algorithms.base import ALGORITHMS, MAX_DIM, Algorithm, register
from grabi.config.algorithms.ranking import IALS, SVD, Softmax
from grabi.config.algorithms.ratings import ALS, NMF, SGD, Bayes

__all__ = [
    "ALGORITHMS",
    "ALS",
    "IALS",
    "MAX_DIM",
    "NMF",
    "SGD",
    "SVD",
    "Algorithm",
    "Auto",
    "Bayes",
    "Softmax",
    "register",
]
