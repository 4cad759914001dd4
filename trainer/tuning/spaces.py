"""What the search may change in each algorithm.

*Shape* options have a best value that depends on the log, and cost nothing. *Size* options
mostly help as they grow, and cost time. So shapes are explored on small models, which then grow.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from grabi.config.algorithms import Algorithm


@dataclass(frozen=True)
class Factor:
    """Up to so many times more or less than the best so far."""

    times: float
    least: float = 1e-4

    def around(self, value: float, reach: float) -> BaseDistribution:
        centre, times = max(value, self.least), self.times**reach
        return FloatDistribution(max(centre / times, self.least), centre * times, log=True)


@dataclass(frozen=True)
class Step:
    """Up to so much more or less than the best so far."""

    size: float
    least: float
    most: float

    def around(self, value: float, reach: float) -> BaseDistribution:
        size, centre = self.size * reach, min(max(value, self.least), self.most)
        return FloatDistribution(max(centre - size, self.least), min(centre + size, self.most))


_CONFIDENCE = CategoricalDistribution(["log", "none", "linear"])
_SHAPES: dict[str, dict[str, Any]] = {
    "softmax": {
        "temperature": Factor(1.45, least=0.02),
        "push": Step(0.15, 0.5, 2),
        "damping": Step(0.4, 0, 1),
        "confidence": _CONFIDENCE,
        "repeats": Factor(4),
        "feature_pull": Factor(4),
    },
    "ials": {"alpha": Factor(5), "reg": Factor(5), "confidence": _CONFIDENCE, "repeats": Factor(4)},
    "als": {"reg": Factor(3), "reg_per_edge": Factor(3), "bias_reg": Factor(3)},
    "sgd": {
        "reg": Factor(3),
        "reg_per_edge": Factor(2),
        "rate": Factor(2.5),
        "bias_reg": Factor(3),
    },
    "nmf": {"reg_per_edge": Factor(4)},
}
SIZES = ("dim", "epochs", "negatives")
_MOST_NEGATIVES = 8192
_MOST_EPOCHS = 16  # times the default


def shapes(algo: Algorithm, reach: float, has_values: bool) -> dict[str, BaseDistribution]:
    """The neighbourhood of `algo`. A `reach` below 1 narrows it, and keeps the choices made."""
    space = {}
    for name, kind in _SHAPES.get(algo.name, {}).items():
        if not isinstance(kind, BaseDistribution):
            space[name] = kind.around(algo.value_of(name), reach)
        elif has_values and reach >= 1:
            space[name] = kind
    return space


def half_life_of(seconds: float) -> str:
    """With two digits, in the largest unit that suits it."""
    unit, size = next(
        (u, n) for u, n in (("d", 86_400), ("h", 3600), ("s", 1)) if seconds >= n or n == 1
    )
    return np.format_float_positional(seconds / size, 2, fractional=False, trim="-") + unit


def larger(algo: Algorithm, name: str, most_dim: int) -> list[int]:
    """The next values of a size option, the boldest first."""
    if name == "dim":
        wider = {min(times * algo.dim, most_dim) for times in (4, 2)}
        return sorted((dim for dim in wider if dim > algo.dim), reverse=True)
    most = _MOST_NEGATIVES if name == "negatives" else _MOST_EPOCHS * type(algo).epochs
    doubled = 2 * getattr(algo, name, most)
    return [doubled] if doubled <= most and algo.name != "svd" else []
