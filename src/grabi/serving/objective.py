"""What an edge counts for under each model. Training and fold-in share it."""

from typing import Any

from grabi.config.algorithms import IALS, Algorithm, Softmax
from grabi.serving.scale import Scale


def edge_terms(algo: Algorithm, scale: Scale, values: Any, arrays: Any) -> tuple[Any, Any]:
    """Targets and weights: an edge that scores s costs weight·s² − 2·target·s.

    `arrays` is the library that holds the values, NumPy or torch. A single weight stands for all.
    A model for ranking pays s² for every cell already, so its edges add only the difference.
    """
    if isinstance(algo, IALS):  # a negative value is a dislike: preference 0, with confidence
        extra = algo.alpha * _strength(algo.confidence, values, arrays)
        return arrays.where(values > 0, 1 + extra, 0), extra
    weight = 1 if algo.task == "ratings" else 0
    return scale.standardized(values), arrays.full_like(values[:1], weight)


def edge_weights(algo: Softmax, values: Any, arrays: Any) -> Any:
    """How hard each edge pulls its ends together. A dislike does not pull."""
    return arrays.where(values > 0, _strength(algo.confidence, values, arrays), 0)


def _strength(confidence: str, values: Any, arrays: Any) -> Any:
    if confidence == "none":
        return arrays.sign(abs(values))
    return arrays.log1p(abs(values)) if confidence == "log" else abs(values)
