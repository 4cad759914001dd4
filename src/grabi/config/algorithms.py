"""Each algorithm's options. This module is light, so that the command line starts quickly."""

import importlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

from grabi.config.options import Options, option
from grabi.partition.planner.workload import SideWork, Workload

if TYPE_CHECKING:
    from grabi.trainer.algorithms.base import Solver

MAX_DIM = 2048


@dataclass(kw_only=True)
class Algorithm(Options):
    prefix = "algo."
    name: ClassVar[str]
    biased: ClassVar[bool] = False

    dim: int = option(32, "D, the length of a vector", least=1, most=MAX_DIM)

    def for_data(self, has_values: bool) -> "Algorithm":
        return self

    @property
    def fits_ratings(self) -> bool:
        """Whether a blank cell is unknown, rather than a zero."""
        return self.biased

    @property
    def solver(self) -> type["Solver"]:
        """The class that trains it, from the module that bears its name."""
        module = importlib.import_module(f"grabi.trainer.algorithms.{self.name}")
        return getattr(module, f"{type(self).__name__}Solver")

    def workload(self, users: int, items: int) -> Workload:
        """What one epoch does, on a graph with so many vertices."""
        raise NotImplementedError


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

    def workload(self, users: int, items: int) -> Workload:
        return _least_squares(self.dim, self.cg_steps, biases=1, grams=0)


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

    def workload(self, users: int, items: int) -> Workload:
        return _least_squares(self.dim, self.cg_steps, biases=0, grams=1)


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

    def workload(self, users: int, items: int) -> Workload:
        side = SideWork(
            exchanged_rows=2,
            exchanged_numbers=2,
            dots=1,
            syncs=2,
            layer_calls=2,
            edge_passes=1,
            row_passes=5,
        )
        return Workload(
            self.dim, side, side, edge_dots=1, batches=self.batches, edge_memory=5, row_memory=2
        )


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
    def fits_ratings(self) -> bool:
        return self.missing == "ignore"

    def penalty(self, degrees: Any) -> Any:
        per_edge = 0.016 * self.fits_ratings if self.reg_per_edge is None else self.reg_per_edge
        return self.reg + per_edge * degrees

    def workload(self, users: int, items: int) -> Workload:
        if self.fits_ratings:
            side = SideWork(exchanged_rows=3, syncs=3, layer_calls=1, edge_passes=2, row_passes=6)
            return Workload(self.dim, side, side, edge_dots=2, edge_memory=2, row_memory=3)
        side = SideWork(exchanged_rows=2, turns=4, syncs=2, layer_calls=2, edge_passes=1)
        side = replace(side, row_passes=2 * self.zero_steps, products=1 + self.zero_steps)
        return Workload(self.dim, side, side, grams=2, gram_calls=2, edge_memory=2, row_memory=3)


@dataclass(kw_only=True)
class SVD(Algorithm):
    """The top singular triplets, with blank cells taken as zeros."""

    name = "svd"
    kept_blocks: ClassVar[int] = 2
    added_blocks: ClassVar[int] = 4

    epochs: int = option(50, "the most restarts, of 4 Lanczos steps each", least=1)
    tol: float = option(3e-4, "the relative residual at which to stop", least=0)

    def workload(self, users: int, items: int) -> Workload:
        kept, steps = self.kept_blocks, self.added_blocks
        # A step's two passes read these blocks twice each: for a Gram matrix, then a product.
        read = (kept + 2) + 3 * (steps - 1) + sum(range(kept + 2, kept + steps + 2))
        large = SideWork(
            exchanged_rows=2 * steps, syncs=2 * steps, edge_passes=steps, row_passes=steps
        )
        small = replace(
            large,
            turns=2 * read + 4 * steps + (kept + steps) + kept,
            layer_calls=8 * steps + 2,
            row_passes=2 * read,
            products=2 * read + kept * (kept + steps),
        )
        sides = (small, large) if users <= items else (large, small)
        return Workload(
            self.dim, *sides, grams=read, gram_calls=2 * steps, row_memory=2 * kept + steps + 3
        )


@dataclass(kw_only=True)
class Auto(Algorithm):
    """`als`, or `ials` for data without values. An option left unset takes that one's default."""

    name = "auto"

    epochs: int | None = option(None, "passes over the edges", least=1)
    reg: float | None = option(None, "a vector's penalty", least=0)
    reg_per_edge: float | None = option(None, "added to it for each of its edges", least=0)
    cg_steps: int | None = option(None, "conjugate-gradient steps per half-step", least=1)

    def for_data(self, has_values: bool) -> Algorithm:
        given = {name: getattr(self, name) for name in self.changed()}
        return ALS(**given) if has_values else IALS(**given)


ALGORITHMS: dict[str, type[Algorithm]] = {
    kind.name: kind for kind in (Auto, ALS, IALS, SGD, NMF, SVD)
}


def _least_squares(dim: int, steps: int, biases: int, grams: int) -> Workload:
    """A pass for the residual and one per step. The last step sends a number, not a row."""
    items = SideWork(
        exchanged_rows=2 * steps,
        exchanged_numbers=2 * steps * biases + steps + 1,
        dots=2 * steps + 1,
        turns=grams * (2 * steps + 3),
        syncs=2 * steps + 2,
        layer_calls=3 * steps + 2 + grams * (steps + 2),
        edge_passes=steps + 1,
        row_passes=2 * steps,
        products=grams * (steps + 2),
    )
    users = replace(items, dots=items.dots + 1)  # their penalty, for the loss
    return Workload(
        dim,
        users,
        items,
        edge_dots=2 * (steps + 1),
        grams=2 * grams,
        gram_calls=2 * grams,
        fetched_numbers=biases,
        edge_memory=2 + 2 * grams,
        row_memory=3,
    )
