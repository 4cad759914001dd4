"""Each algorithm's options, and what kind of model it makes."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from grabi.config.options import Options, option

MAX_DIM = 2048


@dataclass(kw_only=True)
class Algorithm(Options):
    prefix = "algo."
    name: ClassVar[str]
    biased: ClassVar[bool] = False
    #: How a new user gets a vector from a history, if it can: see `serving.fold_in`.
    fold_in: ClassVar[str | None] = "least squares"

    dim: int = option(32, "D, the length of a vector", least=1, most=MAX_DIM)
    epochs: int = option(1, "passes over the edges", least=1)

    def for_data(self, has_values: bool) -> "Algorithm":
        return self

    def penalty(self, degrees: Any) -> Any:
        """What a vector pays for each unit of its squared length, given its vertex's degree."""
        return 0 * degrees

    @property
    def task(self) -> Literal["ratings", "ranking"]:
        """A model of ratings predicts values, and a blank cell is unknown to it.

        A model for ranking takes a blank cell as a lack of interest.
        """
        return "ratings" if self.biased else "ranking"


@dataclass(kw_only=True)
class ALS(Algorithm):
    """Alternating least squares on the observed ratings, with biases."""

    name = "als"
    biased = True

    epochs: int = option(12, "passes over the edges", least=1)
    reg: float = option(10.0, "a vector's penalty", least=0)
    reg_per_edge: float = option(0.02, "added to that penalty for each of its edges", least=0)
    bias_reg: float = option(4.0, "a bias's penalty", least=0)
    cg_steps: int = option(3, "conjugate-gradient steps per half-step", least=1)

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.reg_per_edge * degrees


@dataclass(kw_only=True)
class IALS(Algorithm):
    """Implicit ALS, for clicks and counts: every blank cell is a weak zero."""

    name = "ials"

    epochs: int = option(15, "passes over the edges", least=1)
    alpha: float = option(15.0, "an edge's confidence is 1 + alpha·value", least=0)
    confidence: str = option("linear", "`log` takes ln(1 + value)", choices=("linear", "log"))
    reg: float = option(30.0, "a vector's penalty", least=0)
    reg_per_edge: float = option(0.0, "added to that penalty for each of its edges", least=0)
    cg_steps: int = option(3, "conjugate-gradient steps per half-step", least=1)

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.reg_per_edge * degrees


@dataclass(kw_only=True)
class SGD(Algorithm):
    """Synchronous mini-batch AdaGrad on the observed ratings, with biases."""

    name = "sgd"
    biased = True

    epochs: int = option(20, "passes over the edges", least=1)
    reg: float = option(4.0, "a vector's penalty", least=0)
    reg_per_edge: float | None = option(
        None, "added for each of its edges: 0.03, or 0.01 if nonnegative", least=0
    )
    bias_reg: float = option(4.0, "a bias's penalty", least=0)
    rate: float | None = option(None, "AdaGrad's first step: 0.15, or 0.35 if nonnegative", least=0)
    batches: int = option(8, "per epoch", least=1, most=1024)
    nonnegative: bool = option(False, "keep the vectors' entries at 0 or above")

    # The projection cuts steps short, and is a penalty in itself.
    @property
    def step(self) -> float:
        return (0.35 if self.nonnegative else 0.15) if self.rate is None else self.rate

    @property
    def penalty_per_edge(self) -> float:
        default = 0.01 if self.nonnegative else 0.03
        return default if self.reg_per_edge is None else self.reg_per_edge

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.penalty_per_edge * degrees


@dataclass(kw_only=True)
class NMF(Algorithm):
    """Non-negative factors, by multiplicative updates."""

    name = "nmf"

    epochs: int = option(200, "passes over the edges", least=1)
    missing: str = option(
        "ignore", "blank cells: `ignore` for ratings, `zero` for counts", choices=("ignore", "zero")
    )
    reg: float = option(0.0, "a vector's penalty", least=0)
    reg_per_edge: float | None = option(
        None, "added for each of its edges: 0.016, or 0 if missing=zero", least=0
    )
    zero_steps: int = option(
        8, "with missing=zero, the updates that share one pass over the edges", least=1
    )

    @property
    def task(self) -> Literal["ratings", "ranking"]:
        return "ratings" if self.missing == "ignore" else "ranking"

    def penalty(self, degrees: Any) -> Any:
        default = 0.016 if self.task == "ratings" else 0.0
        return self.reg + (default if self.reg_per_edge is None else self.reg_per_edge) * degrees


@dataclass(kw_only=True)
class SVD(Algorithm):
    """The top singular triplets, with blank cells taken as zeros."""

    name = "svd"
    kept_blocks: ClassVar[int] = 2
    added_blocks: ClassVar[int] = 4

    epochs: int = option(50, "the most restarts, of 4 Lanczos steps each", least=1)
    tol: float = option(3e-4, "the relative residual at which to stop", least=0)


@dataclass(kw_only=True)
class Auto(Algorithm):
    """`als`, or `ials` for data without values. An option left unset takes that one's default."""

    name = "auto"

    epochs: int | None = option(None, "passes over the edges", least=1)  # type: ignore[assignment]
    reg: float | None = option(None, "a vector's penalty", least=0)
    reg_per_edge: float | None = option(None, "added to it for each of its edges", least=0)
    cg_steps: int | None = option(None, "conjugate-gradient steps per half-step", least=1)

    def for_data(self, has_values: bool) -> Algorithm:
        given = {name: getattr(self, name) for name in self.changed()}
        return ALS(**given) if has_values else IALS(**given)


ALGORITHMS: dict[str, type[Algorithm]] = {
    kind.name: kind for kind in (Auto, ALS, IALS, SGD, NMF, SVD)
}
