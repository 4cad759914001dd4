"""Everything that a job is told. Its fields are the top-level keys."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

from grabi.base.errors import require
from grabi.config.options import Data, Network, Options, Synthetic, option

MAX_RANKS = 1 << 14


@dataclass
class Checkpoint(Options):
    """How often a run saves its state."""

    prefix = "checkpoint."

    epochs: int | None = option(None, "save after every so many epochs", least=1)
    minutes: float = option(10.0, "and whenever this long has passed", least=0)


@dataclass
class Job(Options):
    data: Data = field(default_factory=Data)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    network: Network = field(default_factory=Network)
    graph: Synthetic = field(default_factory=Synthetic)
    algo: Any = None  # an algorithms.options.Algorithm
    partition: Any = None  # a cuts.base.Cut

    ranks: int | None = option(
        None, "N: local processes to start, or ranks to plan for", least=1, most=MAX_RANKS
    )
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
    threads: int | str = option("auto", "per rank", choices=("auto",), least=1, most=4096)
    device: str = option(
        "auto", "`auto` takes the CPU unless GPUs would be quicker", choices=("auto", "cpu", "cuda")
    )
    kernels: str = option(
        "auto",
        "compiled for CPUs, compiled for GPUs, or plain tensor operations",
        choices=("auto", "numba", "triton", "torch"),
    )
    dtype: str = option("float32", "float64 needs torch kernels", choices=("float32", "float64"))
    patience: int | None = option(
        None, "stop after so many epochs without a better validation", least=1
    )
    k: int | None = option(
        None, "the length of a ranked list: 20 in metrics, else 10", least=1, most=2**31
    )
    seed: int = option(0, "fixes the split, the cut and the initial values")
    out: str | None = option(
        None, "where results go; else a new folder in outputs/, or standard output"
    )
    overwrite: bool = option(False, "replace the result that `out` already holds")
    init: str | None = option(None, "a model to start from")
    report: bool = option(True, "write report.html")

    model: str | None = option(None, "the folder of a trained model")
    users: str | None = option(
        None, "whom to answer for: a file of ids, ids between commas, or `all`"
    )
    items: str | None = option(None, "the same, for items")
    history: str | None = option(None, "edges of users to fold in")
    allow: str | None = option(None, "the only ids that may be results")
    deny: str | None = option(None, "ids that may not be")
    keep_seen: bool = option(False, "also recommend what a user has seen")
    flag_fallback: bool = option(False, "add a column that marks users of whom nothing is known")
    titles: str | None = option(None, "a file of item ids and titles, to join to the results")
    spreadsheet_safe: bool = option(False, "put ' before text that a spreadsheet would run")
    format: str = option("all", "of exported vectors", choices=("all", "npy", "parquet", "tsv"))
    fold_biases: bool = option(False, "export vectors whose product is the whole prediction")
    timeout: float = option(600.0, "seconds to wait for another rank", least=1)

    @property
    def itemsize(self) -> int:
        return 8 if self.dtype == "float64" else 4

    def check(self) -> None:
        require(
            self.network.wire == "full" or self.algo.name != "svd",
            "svd cannot reach its tolerance with network.wire=bfloat16.",
        )
        require(
            self.kernels != "numba" or self.device != "cuda",
            "device=cuda needs kernels=triton or kernels=torch.",
        )
        if self.patience and self.data.validation is None and not self.data.shards:
            self.data = replace(self.data, validation=0.1)
        data = self.data
        require(
            data.split == "random" or data.test_share or data.validation or data.shards,
            f"data.split={data.split} cannot act, because nothing is held out. "
            "Set data.holdout or data.validation.",
        )
        require(
            self.kernels in ("auto", "torch") or self.dtype == "float32",
            "dtype=float64 needs kernels=torch.",
        )


#: The groups of keys that have one schema. `algo` and `partition` have one for each choice.
GROUPS: dict[str, Any] = {spec.name: spec.type for spec in fields(Job) if is_dataclass(spec.type)}
