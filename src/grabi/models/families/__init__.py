"""The families of models. A family says how its vectors predict, take a history and explain."""

import pkgutil
from collections.abc import Sequence
from typing import TypeAlias

from grabi.config.algorithms import Algorithm
from grabi.models.families.base import Factorization
from grabi.models.families.paired import Paired

Family: TypeAlias = Factorization | Paired


def family_of(algo: Algorithm) -> type[Factorization]:
    return pkgutil.resolve_name(algo.family)


def assembled(parts: Sequence[Factorization]) -> Family:
    """The family of one set of vectors, or of a predictor and a ranker."""
    return parts[0] if len(parts) == 1 else Paired(*parts)
