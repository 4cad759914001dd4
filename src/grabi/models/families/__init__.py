"""The families of models. A family says how its vectors predict, take a history and explain."""

import pkgutil

from grabi.config.algorithms import Algorithm
from grabi.models.families.base import Factorization


def family_of(algo: Algorithm) -> type[Factorization]:
    return pkgutil.resolve_name(algo.family)
