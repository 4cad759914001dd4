"""The models of `ials`."""

from typing import Any

from grabi.models.families.least_squares import LeastSquares, weighted
from grabi.models.scale import Scale


def strengths(confidence: str, values: Any, weights: Any | None, arrays: Any) -> Any:
    """What each edge weighs under the option `confidence`, whatever the sign of its value."""
    amounts = weighted(arrays.sign(abs(values)) if confidence == "none" else abs(values), weights)
    return arrays.log1p(amounts) if confidence == "log" else amounts


class Implicit(LeastSquares):
    """Every cell has a preference of 0 or 1, and an edge's value sets the confidence in it."""

    @staticmethod
    def edge_terms(
        algo: Any, scale: Scale, values: Any, weights: Any | None, arrays: Any
    ) -> tuple[Any, Any]:
        """A dislike counts as unobserved. A negative value adds confidence by its magnitude."""
        values = scale.preferences(values, arrays)
        extra = algo.alpha * strengths(algo.confidence, values, weights, arrays)
        return arrays.where(values > 0, 1 + extra, 0), extra
