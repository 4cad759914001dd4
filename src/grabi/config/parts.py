"""The sets of top-level keys that jobs are made of. A function takes the smallest that it needs."""

import re
from dataclasses import dataclass, field
from typing import Any

from grabi.base.errors import require
from grabi.config import cuts
from grabi.config.algorithms import MAX_DIM, Algorithm, Auto
from grabi.config.algorithms.rankers import AutoRanker, NoRanker
from grabi.config.data import Data
from grabi.config.facts import Facts
from grabi.config.links import Links
from grabi.config.options import Options, option

MAX_RANKS = 1 << 14


@dataclass(frozen=True, kw_only=True)
class Network(Options):
    """The links between ranks."""

    prefix = "network."

    gbit: float | None = option(
        None, "each rank's link speed in Gbit/s; else measured, or 10 on one host", least=1e-6
    )
    latency_ms: float | None = option(
        None, "the latency of one exchange; else measured, or 0.2", least=0
    )
    wire: str = option(
        "full", "the precision in which vectors are sent", choices=("full", "bfloat16")
    )


@dataclass(frozen=True, kw_only=True)
class Checkpoint(Options):
    """How often a run saves its state."""

    prefix = "checkpoint."

    epochs: int | None = option(None, "save a checkpoint after every so many epochs", least=1)
    minutes: float = option(10.0, "also save one whenever so many minutes have passed", least=0)


@dataclass(frozen=True, kw_only=True)
class Tuning(Options):
    """What `grabi tune` looks for, and how long."""

    prefix = "tune."

    trials: int | None = option(None, "the most settings to try", least=1)
    minutes: float | None = option(
        None, "the most minutes to take, the final training included", least=1e-3
    )
    metric: str = option("ndcg@20", "what to optimize: `rmse`, `mae` or a ranking metric")
    most_dim: int = option(256, "the largest D to try", least=1, most=MAX_DIM)
    keep: str | None = option(
        None, "further options to leave at their defaults, between commas", literal=True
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


@dataclass(frozen=True, kw_only=True)
class Processes(Options):
    ranks: int | None = option(
        None,
        "the number of processes to start on this machine, or to plan for",
        least=1,
        most=MAX_RANKS,
    )
    threads: int | str = option(
        "auto", "the most threads in each process", choices=("auto",), least=1, most=4096
    )
    timeout: float = option(600.0, "how many seconds a process waits for another", least=1)


@dataclass(frozen=True, kw_only=True)
class Destination(Options):
    out: str | None = option(
        None, "where to write; else a new folder in outputs/, or standard output", literal=True
    )
    overwrite: bool = option(False, "replace the result of the same verb that `out` holds")


@dataclass(frozen=True, kw_only=True)
class Hardware(Options):
    device: str = option(
        "auto", "what to compute on; `auto` is the CPU", choices=("auto", "cpu", "cuda")
    )
    kernels: str = option(
        "auto",
        "the back end: `numba` for CPUs, `triton` for GPUs, or plain `torch`",
        choices=("auto", "numba", "triton", "torch"),
    )

    def check(self) -> None:
        super().check()
        require(
            self.kernels != "numba" or self.device != "cuda",
            "device=cuda needs kernels=triton or kernels=torch.",
        )


@dataclass(frozen=True, kw_only=True)
class Reading(Options):
    data: Data = field(default_factory=Data)


@dataclass(frozen=True, kw_only=True)
class Seeded(Options):
    seed: int = option(0, "the seed of all that is random, such as the split and the first vectors")


@dataclass(frozen=True, kw_only=True)
class Planning(Reading, Seeded):
    """All that decides a layout."""

    algo: Algorithm = field(default_factory=Auto)
    ranker: Algorithm | NoRanker = field(default_factory=AutoRanker)
    links: Links = field(default_factory=Links)
    partition: cuts.Cut = field(default_factory=cuts.Auto)
    network: Network = field(default_factory=Network)
    layers: int | str = option(
        "auto",
        "into how many slices to cut each vector: `auto`, `gcd` or a divisor of `ranks`",
        choices=("auto", "gcd"),
        least=1,
    )
    whole: int | str = option(
        "auto",
        "an id with at most this many edges has them all on one rank; or `auto` or `off`",
        choices=("auto", "off"),
        least=0,
    )
    memory_gb: float | None = option(
        None, "the memory that each process may use; else its share of the machine's", least=1e-3
    )
    dtype: str = option(
        "float32",
        "the precision of training; float64 is much slower",
        choices=("float32", "float64"),
    )

    def algorithms(self, facts: Facts) -> tuple[Algorithm, ...]:
        """What to train on such data: `algo`, and after it any `ranker`."""
        algo = self.algo.for_data(facts)
        ranker = self.ranker_beside(algo).beside(algo, facts)
        self._require_fit_for_links(ranker or algo)
        return (algo, ranker) if ranker else (algo,)

    def ranker_beside(self, algo: Algorithm) -> Algorithm | NoRanker:
        """The key `ranker`, once `algo` has been resolved."""
        unasked = self.algo.ranker_for(algo) if self.ranker == AutoRanker() else None
        return unasked or self.ranker

    @property
    def holds_out(self) -> bool:
        return bool(self.data.test_share or self.data.validation or self.data.shards)

    @property
    def itemsize(self) -> int:
        return 8 if self.dtype == "float64" else 4

    def _require_fit_for_links(self, algo: Algorithm) -> None:
        require(
            algo.takes_links or not self.links.are_asked_for,
            f"links cannot join the lists of {algo.name}. Use algo=auto, ials or softmax, or add "
            "ranker=ials to a model of ratings.",
        )

    def check(self) -> None:
        super().check()
        self._require_fit_for_links(
            self.ranker if isinstance(self.ranker, Algorithm) else self.algo
        )
        if self.data.split != "random":
            self._set(algo=self.algo.for_the_future())
        if self.links.are_asked_for or self.algo.needs_times:
            self._set(data=self.data.with_defaults(keep_times=True))
        require(
            self.network.wire == "full" or not self.algo.needs_full_precision,
            f"{self.algo.name} cannot reach its tolerance with network.wire=bfloat16.",
        )
        require(
            self.data.split == "random" or self.holds_out,
            f"data.split={self.data.split} cannot act, because nothing is held out. "
            "Set data.holdout or data.validation.",
        )


@dataclass(frozen=True, kw_only=True)
class Ranked(Options):
    k: int | None = option(
        None, "the length of each list: 10, or 20 in metrics", least=1, most=2**31
    )


@dataclass(frozen=True, kw_only=True)
class Measuring(Ranked):
    """How lists are measured."""

    min_hit: float | None = option(
        None, "the lowest value with which a test edge is a hit; else any but a dislike"
    )
    include_trained: bool = option(False, "also score the test edges that the model was trained on")
    keep_seen: bool = option(False, "let lists hold items that the user has had before")


@dataclass(frozen=True, kw_only=True)
class Fitting(Seeded, Measuring):
    """All that decides a model, beside its data and its algorithm."""

    patience: int | None = option(
        None, "stop once so many epochs have not improved the validation metric", least=1
    )
    init: Any = option(None, "an earlier model to start from", literal=True)


@dataclass(frozen=True, kw_only=True)
class Stored(Options):
    model: str | None = option(None, "the folder of a trained model", literal=True)


@dataclass(frozen=True, kw_only=True)
class Titled(Options):
    titles: Any = option(
        None, "a table of item ids and titles, to show beside the ids", literal=True
    )
    titles_id: int | str | None = option(
        None, "its column of ids, by name or by position from 0", least=0, literal=True
    )
    titles_column: int | str | None = option(None, "its column of titles", least=0, literal=True)

    def check(self) -> None:
        super().check()
        for name in self.given & {"titles_id", "titles_column"}:
            require(self.titles is not None, f"{name} cannot act without titles.")


@dataclass(frozen=True, kw_only=True)
class Tabular(Options):
    spreadsheet_safe: bool = option(True, "put ' before text that a spreadsheet would run")


@dataclass(frozen=True, kw_only=True)
class Ruled(Options):
    rules: str | None = option(
        None, "a YAML file of rules for the lists, such as `where` and `max_per`", literal=True
    )


@dataclass(frozen=True, kw_only=True)
class Listed(Options):
    users: str | None = option(
        None, "the users: a file of ids, a comma-separated list, or `all` in a query", literal=True
    )
    items: str | None = option(None, "the items, given in the same ways", literal=True)


@dataclass(frozen=True, kw_only=True)
class QueryOptions(Ruled, Listed, Ranked):
    """Whom a query is about, and what may be in its answer."""

    allow: str | None = option(None, "the only ids that lists may hold", literal=True)
    deny: str | None = option(
        None, "ids that lists may not hold, or a file of user–item pairs to bar", literal=True
    )
