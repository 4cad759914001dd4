"""Each algorithm's options, and what kind of model it makes."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal

from grabi.base.errors import GrabiError
from grabi.config.options import Options, option

MAX_DIM = 2048
_LARGE_LOG = 2_000_000  # edges, from which `auto` saves the time of a step that adds little


@dataclass(kw_only=True)
class Algorithm(Options):
    prefix = "algo."
    name: ClassVar[str]
    biased: ClassVar[bool] = False
    unit_vectors: ClassVar[bool] = False
    #: How a new user gets a vector from a history, if it can: see `serving.fold_in`.
    fold_in: ClassVar[str | None] = "least squares"

    dim: int = option(32, "D, the length of a vector", least=1, most=MAX_DIM)
    epochs: int = option(1, "passes over the edges", least=1)

    def for_data(self, facts: dict[str, Any]) -> "Algorithm":
        """The algorithm to train on a graph with these facts, as in summary.json's `data`."""
        return self

    def value_of(self, name: str) -> Any:
        """An option's value, or its default if that depends on other options."""
        return getattr(self, name)

    def penalty(self, degrees: Any) -> Any:
        """What a vector pays for each unit of its squared length, given its vertex's degree."""
        return 0 * degrees

    @property
    def takes_features(self) -> bool:
        return hasattr(self, "feature_reg")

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
    feature_reg: float = option(5.0, "the penalty on the map from features to vectors", least=1e-3)

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.reg_per_edge * degrees


@dataclass(kw_only=True)
class IALS(Algorithm):
    """Implicit ALS, for clicks and counts: every blank cell is a weak zero."""

    name = "ials"

    epochs: int = option(15, "passes over the edges", least=1)
    alpha: float = option(15.0, "an edge's confidence is 1 + alpha·value", least=0)
    confidence: str = option(
        "linear", "`log` takes ln(1 + value), and `none` takes 1", choices=("linear", "log", "none")
    )
    reg: float = option(30.0, "a vector's penalty", least=0)
    reg_per_edge: float = option(0.0, "added to that penalty for each of its edges", least=0)
    cg_steps: int = option(3, "conjugate-gradient steps per half-step", least=1)
    feature_reg: float = option(2.0, "the penalty on the map from features to vectors", least=1e-3)
    repeats: float = option(
        0.0, "this times ln(1 + a user's own weighted count) joins an item's score", least=0
    )

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.reg_per_edge * degrees

    @classmethod
    def suited_to(cls, facts: dict[str, Any], dim: int) -> "IALS":
        """Options from the graph's degrees. docs/algorithms.md says how they were fitted."""
        density = max(facts["edges"] / facts["users"] / facts["items"], 2e-5)
        alpha = 0.25 / density / facts["item_concentration"] ** 0.6
        reg = 0.75 / density**0.55 * facts["item_concentration"] ** 0.5
        if facts["values"] in ("none", "ones") and not facts.get("weighted"):
            return cls(dim=dim, alpha=_rounded(alpha), reg=_rounded(reg))
        alpha /= (
            facts["mean_log_value"] or 1
        )  # so that an edge weighs as much as a click, on average
        return cls(dim=dim, alpha=_rounded(alpha), reg=_rounded(reg), confidence="log")


@dataclass(kw_only=True)
class Softmax(Algorithm):
    """The best lists from clicks, counts or ratings: each user's items against a sample of all."""

    name = "softmax"
    fold_in = "softmax"
    unit_vectors = True

    dim: int = option(64, "D, the length of a vector", least=1, most=MAX_DIM)
    epochs: int = option(20, "each of `steps` steps over all edges", least=1)
    steps: int = option(5, "per epoch", least=1)
    temperature: float = option(0.125, "cosines are divided by it", least=0.02)
    push: float = option(1.12, "how hard the sample pushes, where the edges pull by 1", least=0)
    damping: float = option(
        0.4, "a user's edges are divided by their total weight to this power", least=0, most=1
    )
    confidence: str = option(
        "log",
        "an edge weighs ln(1 + value), its value, or 1",
        choices=("log", "linear", "none"),
    )
    negatives: int = option(1024, "the items in each user's sample", least=1, most=1 << 16)
    sampled: int = option(1 << 18, "the most items in all of a step's samples", least=1)
    products: str = option(
        "float32",
        "the precision of the products with the sample; `bfloat16` is for CPUs with AMX or BF16",
        choices=("float32", "bfloat16"),
    )
    rate: float = option(1.0, "the length of the first steps, for vectors of length 1", least=0)
    feature_reg: float = option(2.0, "the penalty on the map from features to vectors", least=1e-3)
    feature_pull: float = option(1.0, "how many clicks a vector's features are worth", least=0)
    repeats: float = option(
        0.0, "this times ln(1 + a user's own weighted count) joins an item's score", least=0
    )

    def sample(self, users: int, items: int) -> tuple[int, int]:
        """The number of groups that users are dealt into, and the items in each group's sample."""
        parts = max(1, round(items / self.negatives))
        size = items // parts
        return max(1, min(parts, users, self.sampled // size, 1 << 15)), size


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

    def value_of(self, name: str) -> Any:
        return getattr(self, {"rate": "step", "reg_per_edge": "penalty_per_edge"}.get(name, name))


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
        return self.reg + self.value_of("reg_per_edge") * degrees

    def value_of(self, name: str) -> Any:
        if name == "reg_per_edge" and self.reg_per_edge is None:
            return 0.016 if self.task == "ratings" else 0.0
        return getattr(self, name)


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
    """`als` for ratings, and `ials` for clicks or counts, with options that suit the graph."""

    name = "auto"

    epochs: int | None = option(None, "passes over the edges", least=1)  # type: ignore[assignment]
    reg: float | None = option(None, "a vector's penalty", least=0)
    reg_per_edge: float | None = option(None, "added to it for each of its edges", least=0)
    cg_steps: int | None = option(None, "conjugate-gradient steps per half-step", least=1)

    def for_data(self, facts: dict[str, Any]) -> Algorithm:
        ratings = facts["values"] == "ratings" and facts["has_values"]
        als = ALS(cg_steps=2) if facts["edges"] >= _LARGE_LOG else ALS()
        return self._applied_to(als if ratings else IALS.suited_to(facts, self.dim))

    def following(self, earlier: Algorithm) -> Algorithm:
        """An earlier model's algorithm and options, with the usual number of epochs."""
        return self._applied_to(replace(earlier, epochs=type(earlier).epochs))

    def _applied_to(self, algo: Algorithm) -> Algorithm:
        given = {name: getattr(self, name) for name in self.changed()}
        for name in given.keys() - {spec.name for spec in fields(algo)}:
            raise GrabiError(f"algo.{name} cannot act on {algo.name}, which auto follows here.")
        return replace(algo, **given)


ALGORITHMS: dict[str, type[Algorithm]] = {
    kind.name: kind for kind in (Auto, ALS, IALS, Softmax, SGD, NMF, SVD)
}


def _rounded(number: float) -> float:
    return float(f"{number:.3g}")
