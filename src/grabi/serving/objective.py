"""What an edge counts for under each model. Training, fold-in and explanations share it.

`arrays` is the library that holds the numbers, NumPy or torch. One number may stand for all.
"""

from typing import Any

from grabi.config.algorithms import IALS, Algorithm, Softmax
from grabi.serving.scale import Scale


def edge_terms(
    algo: Algorithm, scale: Scale, values: Any, weights: Any | None, arrays: Any
) -> tuple[Any, Any]:
    """Targets and weights: an edge that scores s costs weight·s² − 2·target·s.

    A model for ranking pays s² for every cell already, so its edges add only the difference.
    """
    if isinstance(algo, IALS):  # a negative value is a dislike: preference 0, with confidence
        extra = algo.alpha * _strength(algo.confidence, values, weights, arrays)
        return arrays.where(values > 0, 1 + extra, 0), extra
    targets = weighed(scale.standardized(values), weights)
    if algo.task == "ratings" and weights is not None:
        return targets, weights
    return targets, arrays.full_like(values[:1], algo.task == "ratings")


def edge_pulls(algo: Softmax, values: Any, weights: Any | None, arrays: Any) -> Any:
    """How hard each edge pulls its ends together. A dislike does not pull."""
    return arrays.where(values > 0, _strength(algo.confidence, values, weights, arrays), 0)


def weighed(numbers: Any, weights: Any | None) -> Any:
    return numbers if weights is None else numbers * weights


def _strength(confidence: str, values: Any, weights: Any | None, arrays: Any) -> Any:
    amounts = weighed(arrays.sign(abs(values)) if confidence == "none" else abs(values), weights)
    return arrays.log1p(amounts) if confidence == "log" else amounts
