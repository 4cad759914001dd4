"""The options of the algorithms that take a blank cell for a lack of interest."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from grabi.config.algorithms.base import (
    Algorithm,
    cg_steps_option,
    dim_option,
    epochs_option,
    feature_reg_option,
    reg_option,
    register,
)
from grabi.config.facts import Facts
from grabi.config.options import option
from grabi.config.search import Choice, Factor, Size, Step


def _confidence_option(default: str) -> Any:
    doc = "what an edge weighs: its value (`linear`), ln(1 + value) (`log`), or 1 (`none`)"
    return option(default, doc, choices=("log", "none", "linear"), search=Choice())


def _repeats_option() -> Any:
    doc = "how much to favour items that a user has had: the score gains repeats × ln(1 + count)"
    return option(0.0, doc, least=0, search=Factor(4))


@register
@dataclass(frozen=True, kw_only=True)
class IALS(Algorithm):
    """Makes lists from clicks and counts quickly, by implicit alternating least squares."""

    name = "ials"
    solver = "grabi.trainer.algorithms.ials:IALSSolver"
    family = "grabi.models.families.implicit:Implicit"
    takes_links = takes_updates = True

    epochs: int = epochs_option(15)
    alpha: float = option(
        15.0, "an edge's confidence is 1 + alpha × its weight", least=0, search=Factor(5)
    )
    confidence: str = _confidence_option("linear")
    reg: float = reg_option(30.0, Factor(5))
    reg_per_edge: float = option(0.0, "what each of a vector's edges adds to that penalty", least=0)
    cg_steps: int = cg_steps_option()
    feature_reg: float = feature_reg_option(2.0)
    repeats: float = _repeats_option()

    def penalty(self, degrees: Any) -> Any:
        return self.reg + self.reg_per_edge * degrees

    def for_data(self, facts: Facts) -> "IALS":
        return self.with_defaults(confidence="log") if facts.long_tail else self

    def beside(self, predictor: Algorithm, facts: Facts) -> "IALS":
        """It takes each rating that is no dislike for a click.

        The options were chosen on validation edges of four logs, as docs/algorithms.md says.
        """
        super().beside(predictor, facts)
        clicks = self.suited_to(replace(facts, values="none", weighted=None), predictor.dim)
        epochs = predictor.epochs if predictor.epochs <= 2 * IALS.epochs else IALS.epochs
        return self.with_defaults(
            dim=predictor.dim if "dim" in predictor.given else 2 * predictor.dim,
            epochs=epochs,
            alpha=_rounded(clicks.alpha / 2 / (facts.mean_weight or 1)),
            confidence="none",
            reg=clicks.reg,
            reg_per_edge=_rounded(0.06 * clicks.alpha**0.5),
        )

    @classmethod
    def suited_to(cls, facts: Facts, dim: int) -> "IALS":
        """Options that suit a graph's degrees. docs/algorithms.md says how they were fitted."""
        density = max(facts.edges / facts.users / facts.items, 2e-5)
        alpha = 0.25 / density / facts.item_concentration**0.6
        reg = 0.75 / density**0.55 * facts.item_concentration**0.5
        algo = cls().with_defaults(dim=dim, reg=_rounded(reg))
        if facts.values in ("none", "ones") and not facts.weighted:
            return algo.with_defaults(alpha=_rounded(alpha))
        alpha /= facts.mean_log_value or 1  # so that the mean edge weighs as much as a click
        return algo.with_defaults(alpha=_rounded(alpha), confidence="log")


@register
@dataclass(frozen=True, kw_only=True)
class Softmax(Algorithm):
    """Makes the best lists, by contrasting each user's items with a sample of all items."""

    name = "softmax"
    solver = "grabi.trainer.algorithms.softmax:SoftmaxSolver"
    family = "grabi.models.families.cosine:Cosine"
    takes_links = takes_updates = True

    dim: int = dim_option(64)
    epochs: int = epochs_option(20, "the number of epochs, each of which has `steps` steps")
    steps: int = option(5, "the steps in an epoch; each is a pass over all edges", least=1)
    temperature: float = option(
        0.125, "what cosines are divided by", least=0.02, search=Factor(1.45, least=0.02)
    )
    push: float = option(
        1.12,
        "the weight of the sampled negatives in the loss; the positives have weight 1",
        least=0,
        search=Step(0.15, 0.5, 2),
    )
    damping: float = option(
        0.4,
        "how much less each edge of a busy user counts, from 0 (no less) to 1 (all users alike)",
        least=0,
        most=1,
        search=Step(0.4, 0, 1),
    )
    confidence: str = _confidence_option("log")
    negatives: int = option(
        1024, "the number of items in each user's sample", least=1, most=1 << 16, search=Size(8192)
    )
    sampled: int = option(1 << 18, "the most items that one step samples in all", least=1)
    products: str = option(
        "auto",
        "the numbers in which a CPU scores the sample; `auto` takes `int16` where that is faster",
        choices=("auto", "float32", "int16"),
    )
    rate: float = option(1.0, "the first learning rate, for vectors of length 1", least=0)
    feature_reg: float = feature_reg_option(2.0)
    feature_pull: float = option(
        1.0, "how many clicks an id's features count for", least=0, search=Factor(4)
    )
    repeats: float = _repeats_option()

    def sample(self, users: int, items: int) -> tuple[int, int]:
        """The number of groups that users are dealt into, and the items in each group's sample."""
        parts = max(1, round(items / self.negatives))
        size = items // parts
        return max(1, min(parts, users, self.sampled // size, 1 << 15)), size


@register
@dataclass(frozen=True, kw_only=True)
class SVD(Algorithm):
    """Finds the top singular triplets, with blank cells taken as zeros."""

    name = "svd"
    solver = "grabi.trainer.algorithms.svd:SVDSolver"
    family = "grabi.models.families.singular:Singular"
    needs_full_precision = True
    kept_blocks: ClassVar[int] = 2
    added_blocks: ClassVar[int] = 4

    epochs: int = option(50, "the most restarts, each of which takes 4 Lanczos steps", least=1)
    tol: float = option(3e-4, "the relative residual at which to stop", least=0)

    def most_dim(self, users: int, items: int) -> int:
        return min(users, items)


def _rounded(number: float) -> float:
    return float(f"{number:.3g}")
