"""The sets of top-level keys that jobs are made of. A function takes the smallest that it needs."""

import re
from dataclasses import dataclass, field
from typing import Any

from grabi.base.errors import require
from grabi.config import algorithms, cuts
from grabi.config.data import Data
from grabi.config.options import Options, option

MAX_RANKS = 1 << 14


@dataclass
class Network(Options):
    """The links between ranks."""

    prefix = "network."

    gbit: float | None = option(
        None, "each rank's speed; else measured, or 10 on one host", least=1e-6
    )
    latency_ms: float | None = option(None, "of one exchange; else measured, or 0.2", least=0)
    wire: str = option(
        "full", "what vectors travel as between replicas", choices=("full", "bfloat16")
    )


@dataclass
class Checkpoint(Options):
    """How often a run saves its state."""

    prefix = "checkpoint."

    epochs: int | None = option(None, "save after every so many epochs", least=1)
    minutes: float = option(10.0, "and whenever this long has passed", least=0)


@dataclass
class Tuning(Options):
    """What `grabi tune` looks for, and how long."""

    prefix = "tune."

    trials: int | None = option(None, "the most trials; alone, a seed repeats the search", least=1)
    minutes: float | None = option(None, "the most time, with the final training", least=1e-3)
    metric: str = option("ndcg@20", "on validation edges: `rmse`, `mae` or a ranking metric")
    most_dim: int = option(256, "the largest D to try", least=1, most=algorithms.MAX_DIM)
    keep: str | None = option(
        None, "options to leave alone, between commas, beside those that are given", literal=True
    )

    def check(self) -> None:
        require(
            re.fullmatch(
                r"rmse|mae|(recall|precision|ndcg|map|coverage)@[1-9]\d{0,8}", self.metric
            ),
            f"Unknown tune.metric '{self.metric}'. Choose rmse or mae, or a ranking metric with "
            "the length of its lists: ndcg@20, recall@20, precision@20, map@20 or coverage@20.",
        )

    @property
    def k(self) -> int | None:
        """The length of the metric's lists, if it ranks."""
        return int(self.metric.partition("@")[2]) if "@" in self.metric else None


@dataclass(kw_only=True)
class Processes(Options):
    ranks: int | None = option(
        None, "N: local processes to start, or ranks to plan for", least=1, most=MAX_RANKS
    )
    threads: int | str = option("auto", "per rank", choices=("auto",), least=1, most=4096)
    timeout: float = option(600.0, "seconds to wait for another rank", least=1)


@dataclass(kw_only=True)
class Destination(Options):
    out: str | None = option(
        None, "where results go; else a new folder in outputs/, or standard output", literal=True
    )
    overwrite: bool = option(False, "replace the result that `out` already holds")


@dataclass(kw_only=True)
class Hardware(Options):
    device: str = option(
        "auto", "`auto` takes the CPU unless GPUs would be quicker", choices=("auto", "cpu", "cuda")
    )
    kernels: str = option(
        "auto",
        "compiled for CPUs, compiled for GPUs, or plain tensor operations",
        choices=("auto", "numba", "triton", "torch"),
    )

    def check(self) -> None:
        super().check()
        require(
            self.kernels != "numba" or self.device != "cuda",
            "device=cuda needs kernels=triton or kernels=torch.",
        )


@dataclass(kw_only=True)
class Reading(Options):
    data: Data = field(default_factory=Data)


@dataclass(kw_only=True)
class Seeded(Options):
    seed: int = option(0, "fixes the split, the cut and the initial values")


@dataclass(kw_only=True)
class Planning(Reading, Seeded):
    """All that decides a layout."""

    algo: algorithms.Algorithm = field(default_factory=algorithms.Auto)
    partition: cuts.Cut = field(default_factory=cuts.Auto)
    network: Network = field(default_factory=Network)
    layers: int | str = option(
        "auto", "L: `auto`, `gcd` or a divisor of N", choices=("auto", "gcd"), least=1
    )
    whole: int | str = option(
        "auto",
        "`auto`, `off`, or the degree up to which a vertex is made whole",
        choices=("auto", "off"),
        least=0,
    )
    memory_gb: float | None = option(
        None, "per rank, to plan for; else its share of the host's", least=1e-3
    )
    dtype: str = option("float32", "float64 needs torch kernels", choices=("float32", "float64"))

    @property
    def itemsize(self) -> int:
        return 8 if self.dtype == "float64" else 4

    def check(self) -> None:
        super().check()
        data = self.data
        require(
            self.network.wire == "full" or self.algo.name != "svd",
            "svd cannot reach its tolerance with network.wire=bfloat16.",
        )
        require(
            data.split == "random" or data.test_share or data.validation or data.shards,
            f"data.split={data.split} cannot act, because nothing is held out. "
            "Set data.holdout or data.validation.",
        )


@dataclass(kw_only=True)
class Ranked(Options):
    k: int | None = option(
        None, "the length of a ranked list: 20 in metrics, else 10", least=1, most=2**31
    )


@dataclass(kw_only=True)
class Measuring(Ranked):
    """What a list must hold to score."""

    min_hit: float | None = option(
        None, "the least value of a held-out edge that counts as a hit; else any above 0"
    )
    keep_seen: bool = option(False, "also rank what a user has seen, so that repeats can be hits")


@dataclass(kw_only=True)
class Fitting(Seeded, Measuring):
    """All that decides a model, beside its data and its algorithm."""

    patience: int | None = option(
        None, "stop after so many epochs without a better validation", least=1
    )
    init: Any = option(None, "a model to start from", literal=True)


@dataclass(kw_only=True)
class Stored(Options):
    model: str | None = option(None, "the folder of a trained model", literal=True)


@dataclass(kw_only=True)
class Titled(Options):
    titles: Any = option(
        None, "a file of item ids and titles, to join to the results", literal=True
    )


@dataclass(kw_only=True)
class Tabular(Options):
    spreadsheet_safe: bool = option(False, "put ' before text that a spreadsheet would run")


@dataclass(kw_only=True)
class Asking(Ranked):
    """Whom a query is about, and what may be in its answer."""

    users: str | None = option(
        None, "whom to answer for: a file of ids, ids between commas, or `all`", literal=True
    )
    items: str | None = option(None, "the same, for items", literal=True)
    allow: str | None = option(None, "the only ids that may be results", literal=True)
    deny: str | None = option(
        None, "ids that may not be, or a file of user–item pairs", literal=True
    )
