"""Each algorithm's options. This module is light, so that the command line starts quickly."""

import importlib
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, ClassVar

from grabi.partition.options import Options, option

if TYPE_CHECKING:
    from grabi.trainer.algorithms.base import Solver

MAX_DIM = 2048


@dataclass(kw_only=True)
class Algorithm(Options):
    prefix = "algo."
    name: ClassVar[str]

    dim: int = option(32, "D, the length of a vector", least=1, most=MAX_DIM)

    def for_data(self, has_values: bool) -> "Algorithm":
        return self

    @property
    def solver(self) -> type["Solver"]:
        """The class that trains it, from the module that bears its name."""
        module = importlib.import_module(f"grabi.trainer.algorithms.{self.name}")
        return getattr(module, f"{type(self).__name__}Solver")


@dataclass(kw_only=True)
class ALS(Algorithm):
    """Alternating least squares on the observed ratings, with biases."""

    name = "als"

    epochs: int = option(12, "passes over the edges", least=1)
    reg: float = option(10.0, "a vector's penalty", least=0)
    reg_per_edge: float = option(0.02, "added to that penalty for each of its edges", least=0)
    bias_reg: float = option(4.0, "a bias's penalty", least=0)
    cg_steps: int = option(3, "conjugate-gradient steps per half-step", least=1)


@dataclass(kw_only=True)
class Auto(Algorithm):
    """`als`, or `ials` for data without values. An option left unset takes that one's default."""

    name = "auto"

    epochs: int | None = option(None, "passes over the edges", least=1)
    reg: float | None = option(None, "a vector's penalty", least=0)
    reg_per_edge: float | None = option(None, "added to it for each of its edges", least=0)
    cg_steps: int | None = option(None, "conjugate-gradient steps per half-step", least=1)

    def for_data(self, has_values: bool) -> Algorithm:
        given = {spec.name: getattr(self, spec.name) for spec in fields(self)}
        return ALS(**{name: value for name, value in given.items() if value is not None})


ALGORITHMS: dict[str, type[Algorithm]] = {kind.name: kind for kind in (Auto, ALS)}
