"""Matrix factorization on one machine or a cluster, with the same model on any layout."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from grabi.base.errors import GrabiError
from grabi.base.frames import roomy
from grabi.config.algorithms import ALS, IALS, NMF, SGD, SVD, Bayes, Softmax

if TYPE_CHECKING:
    from grabi.api import Model, Rules, backtest, cut, evaluate, fit, load, tune

if os.name == "nt":
    raise ImportError("grabi needs Linux or macOS. On Windows, run it under WSL.")

__all__ = [
    "ALS",
    "IALS",
    "NMF",
    "SGD",
    "SVD",
    "Bayes",
    "GrabiError",
    "Model",
    "Rules",
    "Softmax",
    "backtest",
    "cut",
    "evaluate",
    "fit",
    "load",
    "tune",
]


@roomy
def __getattr__(name: str) -> Any:
    # torch and numba take seconds to import, and `grabi --help` needs neither.
    if name in __all__:
        return getattr(importlib.import_module("grabi.api"), name)
    raise AttributeError(f"module 'grabi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
