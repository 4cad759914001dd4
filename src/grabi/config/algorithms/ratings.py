"""The options of the algorithms that predict ratings."""

from dataclasses import dataclass
from typing import Any

from grabi.base.errors import require
from grabi.config.algorithms.base import (
    Algorithm,
    cg_steps_option,
    epochs_option,
    feature_reg_option,
    reg_option,
    register,
)
from grabi.config.facts import Facts
from grabi.config.options import option
from grabi.config.search import Factor

_PER_EDGE = "what each of a vector's edges adds to that penalty"


def _bias_reg_option() -> Any:
    return option(4.0, "the penalty on a bias's square", least=0, search=Factor(3))


@dataclass(frozen=True, kw_only=True)
class WithBiases(Algorithm):
    """An algorithm that fits rating ≈ mean + user bias + item bias + x·y."""

    family = "grabi.models.families.ratings:BiasedRatings"
    vector_space = "ratings with biases"
    takes_updates = True

    @property
    def predicts_ratings(self) -> bool:
        return True


@register
@dataclass(frozen=True, kw_only=True)
class ALS(WithBiases):
    """Predicts ratings, by alternating least squares with biases."""

    name = "als"
    solver = "grabi.trainer.algorithms.als:ALSSolver"

    epochs: int = epochs_option(12)
    reg: float = reg_option(10.0, Factor(3))
    reg_per_edge: float = option(0.02, _PER_EDGE, least=0, search=Factor(3))
    bias_reg: float = _bias_reg_option()
    cg_steps: int = cg_steps_option()
    feature_reg: float = feature_reg_option(5.0)

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.reg_per_edge * degrees


@register
@dataclass(frozen=True, kw_only=True)
class SGD(WithBiases):
    """Predicts ratings, by synchronous mini-batch AdaGrad with biases."""

    name = "sgd"
    solver = "grabi.trainer.algorithms.sgd:SGDSolver"

    epochs: int = epochs_option(20)
    reg: float = reg_option(4.0, Factor(3))
    reg_per_edge: float | None = option(
        None, f"{_PER_EDGE}: 0.03, or 0.01 if nonnegative", least=0, search=Factor(2)
    )
    bias_reg: float = _bias_reg_option()
    rate: float | None = option(
        None, "the first learning rate: 0.15, or 0.35 if nonnegative", least=0, search=Factor(2.5)
    )
    batches: int = option(8, "the number of batches in an epoch", least=1, most=1024)
    nonnegative: bool = option(False, "keep the vectors' entries at 0 or above")

    # The projection onto non-negative vectors cuts steps short, and is a penalty in itself.
    @property
    def step(self) -> float:
        return (0.35 if self.nonnegative else 0.15) if self.rate is None else self.rate

    @property
    def penalty_per_edge(self) -> float:
        default = 0.01 if self.nonnegative else 0.03
        return default if self.reg_per_edge is None else self.reg_per_edge

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.penalty_per_edge * degrees

    def value_of(self, name: str) -> Any:
        return getattr(self, {"rate": "step", "reg_per_edge": "penalty_per_edge"}.get(name, name))


@register
@dataclass(frozen=True, kw_only=True)
class Bayes(WithBiases):
    """Predicts ratings best and says how surely, by Gibbs sampling. It has nothing to tune."""

    name = "bayes"
    solver = "grabi.trainer.algorithms.bayes:BayesSolver"
    family = "grabi.models.families.posterior:Posterior"
    needs_full_precision = True
    # Training draws its own penalties. Fold-in solves against the mean of the draws, as `als`
    # would.
    bias_reg = ALS.bias_reg

    epochs: int = epochs_option(200, "the number of sweeps, each of which draws every vector once")
    cg_steps: int = cg_steps_option(2)
    prior_steps: int = option(
        4,
        "the conjugate-gradient steps of the priors from who rated what; 0 leaves them out",
        least=0,
    )
    feature_reg: float = feature_reg_option(5.0)
    drift: bool = option(
        False, "let each user's bias follow their latest ratings; on if data.split goes by time"
    )

    @property
    def needs_times(self) -> bool:
        return self.drift

    def for_the_future(self) -> "Bayes":
        return self.with_defaults(drift=True)

    def penalty(self, degrees: Any) -> Any:
        return ALS.reg + ALS.reg_per_edge * degrees


@register
@dataclass(frozen=True, kw_only=True)
class NMF(Algorithm):
    """Finds non-negative parts of ratings or topics of counts, by multiplicative updates."""

    name = "nmf"
    solver = "grabi.trainer.algorithms.nmf:NMFSolver"
    family = "grabi.models.families.least_squares:LeastSquares"

    epochs: int = epochs_option(200)
    missing: str = option(
        "ignore",
        "what a blank cell is: `ignore` it for ratings, or take it for `zero` for counts",
        choices=("ignore", "zero"),
    )
    reg: float = reg_option(0.0, None)
    reg_per_edge: float | None = option(
        None, f"{_PER_EDGE}: 0.016, or 0 if missing=zero", least=0, search=Factor(4)
    )
    zero_steps: int = option(
        8, "with missing=zero, how many updates share one pass over the edges", least=1
    )

    @property
    def predicts_ratings(self) -> bool:
        return self.missing == "ignore"

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.value_of("reg_per_edge") * degrees

    def value_of(self, name: str) -> Any:
        if name == "reg_per_edge" and self.reg_per_edge is None:
            return 0.016 if self.predicts_ratings else 0.0
        return getattr(self, name)

    def require_fit_for(self, facts: Facts) -> None:
        require(
            facts.values != "none" or not self.predicts_ratings,
            "The data has no values, so nmf has no ratings to fit. Use algo=ials or "
            "algo.missing=zero, or name the column in data.value.",
        )
