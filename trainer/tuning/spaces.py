"""What the search may change in an algorithm, as its options declare it.

*Shape* options have a best value that depends on the log, and cost nothing. *Size* options
mostly help as they grow, and cost time. So shapes are explored on small models, which then grow.
"""

from dataclasses import fields
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from grabi.config.algorithms import Algorithm
from grabi.config.search import Choice, Factor, Size, Step


def shapes(algo: Algorithm, reach: float, has_values: bool) -> dict[str, BaseDistribution]:
    """The search space around `algo`. A `reach` below 1 narrows it and fixes the categoricals."""
    space: dict[str, BaseDistribution] = {}
    for spec in fields(algo):
        value = algo.value_of(spec.name)
        match spec.metadata["search"]:
            case Factor(times, least):
                centre, times = max(value, least), times**reach
                low, high = max(centre / times, least), centre * times
                space[spec.name] = FloatDistribution(low, high, log=True)
            case Step(size, least, most):
                centre, size = min(max(value, least), most), size * reach
                low, high = max(centre - size, least), min(centre + size, most)
                space[spec.name] = FloatDistribution(low, high)
            case Choice() if has_values and reach >= 1:
                space[spec.name] = CategoricalDistribution(spec.metadata["choices"])
    return space


def sizes(algo: Algorithm) -> dict[str, Any]:
    """The values of the size options, in the order in which they grow."""
    return {name: getattr(algo, name) for name in _size_ranges(algo)}


def larger(algo: Algorithm, name: str, most_dim: int) -> list[int]:
    """The next values of a size option, the boldest first."""
    size, value = _size_ranges(algo)[name], getattr(algo, name)
    if name == "dim":
        return sorted(
            {min(f * value, most_dim) for f in size.factors if value < most_dim}, reverse=True
        )
    return [factor * value for factor in size.factors if factor * value <= size.most]


def _size_ranges(algo: Algorithm) -> dict[str, Size]:
    ranges = ((spec.name, spec.metadata["search"]) for spec in fields(algo))
    return {name: size for name, size in ranges if isinstance(size, Size)}
