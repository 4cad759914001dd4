"""Each verb's job, and each Python call's. Its fields are the keys that it takes."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

from grabi.base.errors import require, unknown
from grabi.config.data import Synthetic
from grabi.config.options import option
from grabi.config.parts import (
    Asking,
    Checkpoint,
    Destination,
    Fitting,
    Hardware,
    Measuring,
    Planning,
    Processes,
    Reading,
    Seeded,
    Stored,
    Tabular,
    Titled,
    Tuning,
)

_SPLITTING = (
    "data.test_path",
    "data.holdout",
    "data.validation",
    "data.shards",
    "data.split",
    "data.split_at",
    "data.item_features",
    "data.user_features",
    "data.min_user",
    "data.min_item",
)


@dataclass(kw_only=True)
class Job(Destination, Processes):
    """A subclass's docstring is its line in `--help`."""

    #: Whether `out` is a folder, which gets a name of its own if none is given.
    writes_folder: ClassVar[bool] = False
    #: Whether `ranks` is only what to plan for, so that no processes are started.
    only_plans: ClassVar[bool] = False


@dataclass(kw_only=True)
class Train(Job, Titled, Hardware, Fitting, Planning):
    """read, partition, train and evaluate; write the model"""

    writes_folder = True

    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    report: bool = option(True, "write report.html")

    def check(self) -> None:
        if self.patience and self.data.validation is None and not self.data.shards:
            self.data = replace(self.data, validation=0.1)
        super().check()
        require(
            self.kernels in ("auto", "torch") or self.dtype == "float32",
            "dtype=float64 needs kernels=torch.",
        )
        require(
            self.algo.takes_features or self.algo.name == "auto" or not self.data.features,
            f"{self.algo.name} cannot use features. Choose als, ials or softmax.",
        )

    def deciding_keys(self) -> dict[str, Any]:
        """The keys that decide the model and its metrics. The layout's do not."""
        groups = {"algo", "data", "dtype", *(spec.name for spec in fields(Fitting))}
        return {k: value for k, value in self.as_keys().items() if k.partition(".")[0] in groups}


@dataclass(kw_only=True)
class Tune(Train):
    """search for the best model within a budget; train and write it"""

    unused = ("patience", "init")

    tune: Tuning = field(default_factory=Tuning)

    def check(self) -> None:
        require(self.data.validation != 0, "tune needs validation edges. Raise data.validation.")
        if self.data.validation is None and not (self.data.shards or self.data.split_at):
            self.data = replace(self.data, validation=0.1)
        super().check()
        options = [spec.name for spec in fields(self.algo)]
        for name in self.fixed_options.difference(options):
            raise unknown(f"option of algo={self.algo.name} in tune.keep:", name, options)

    @property
    def ranks_own_items(self) -> bool:
        return self.keep_seen or bool(self.data.target)

    @property
    def fixed_options(self) -> set[str]:
        """The options of `algo` that the search leaves alone."""
        kept = {*self.algo.changed(), *(self.tune.keep or "").split(",")} - {""}
        return {name for name in kept if getattr(self.algo, name, name) is not None}

    def keeping(self, keys: Iterable[str]) -> "Tune":
        """The same job, which leaves alone the options among `keys`, even at their defaults."""
        given = [key.removeprefix("algo.") for key in keys if key.startswith("algo.")]
        kept = ",".join(sorted({*self.fixed_options, *given}))
        return replace(self, tune=replace(self.tune, keep=kept or None))


@dataclass(kw_only=True)
class Answering(Job, Hardware, Stored, Titled, Tabular, Reading):
    """A job that asks a model, and writes a table."""

    needs: ClassVar[tuple[str, ...]] = ("model",)


@dataclass(kw_only=True)
class Recommend(Answering, Asking):
    """the best items for users, or the best users for items"""

    unused = ("data.path", *_SPLITTING)

    history: str | None = option(None, "edges of users to fold in", literal=True)
    keep_seen: bool = option(False, "also rank what a user has seen, so that repeats can be hits")
    because: int | None = option(None, "give so many of a user's own items as reasons", least=1)
    flag_fallback: bool = option(False, "add a column that marks users of whom nothing is known")


@dataclass(kw_only=True)
class Similar(Answering, Asking):
    """the items most like an item, or the users most like a user"""

    together: bool = option(False, "one list for all the ids, as for a cart")


@dataclass(kw_only=True)
class Predict(Answering):
    """score the pairs in data.path"""

    needs = ("model", "data.path")
    unused = _SPLITTING


@dataclass(kw_only=True)
class Evaluate(Job, Hardware, Stored, Measuring, Reading):
    """measure a model on data.path"""

    allow: str | None = option(None, "the only ids that may be results", literal=True)

    needs = ("model", "data.path")
    unused = _SPLITTING


@dataclass(kw_only=True)
class Export(Job, Stored, Tabular):
    """write a model's vectors for other tools"""

    needs = ("model",)
    writes_folder = True

    format: str = option("all", "of exported vectors", choices=("all", "npy", "parquet", "tsv"))
    fold_biases: bool = option(False, "export vectors whose product is the whole prediction")


@dataclass(kw_only=True)
class Partition(Job, Planning):
    """write shards for `ranks` ranks, to train on later"""

    unused = ("data.shards", "data.item_features", "data.user_features")
    writes_folder = only_plans = True


@dataclass(kw_only=True)
class Compare(Partition):
    """price every cut and layer count for `ranks` ranks"""


@dataclass(kw_only=True)
class Generate(Job, Seeded):
    """write a synthetic graph"""

    writes_folder = True

    graph: Synthetic = field(default_factory=Synthetic)


VERBS: dict[str, type[Job]] = {
    kind.__name__.lower(): kind
    for kind in (
        Train,
        Tune,
        Recommend,
        Similar,
        Predict,
        Evaluate,
        Export,
        Partition,
        Compare,
        Generate,
    )
}


@dataclass(kw_only=True)
class CutCall(Processes, Planning):
    """`grabi.cut`."""

    unused = ("ranks", "timeout", "data.path", *_SPLITTING)


@dataclass(kw_only=True)
class EdgesCall(Measuring, Reading):
    """A method of a model that is handed edges, with the keys that say how to read them."""

    unused = ("data.path", *_SPLITTING)


@dataclass(kw_only=True)
class LoadCall(Hardware, Processes):
    """`grabi.load`."""
