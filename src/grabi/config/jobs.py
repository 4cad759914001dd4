"""Each verb's job, and each Python call's. Its fields are the keys that it takes."""

import functools
from dataclasses import dataclass, field
from typing import Any, ClassVar

from grabi.base.errors import require, unknown
from grabi.config.algorithms import Algorithm
from grabi.config.data import (
    SIDE_TABLE_KEYS,
    Data,
    FeatureTables,
    Splitting,
    ValueKeys,
    Weighting,
    seconds_of,
)
from grabi.config.options import option
from grabi.config.parts import (
    Checkpoint,
    Destination,
    Fitting,
    Hardware,
    Listed,
    Measuring,
    Planning,
    Processes,
    QueryOptions,
    Reading,
    Ruled,
    Seeded,
    Stored,
    Tabular,
    Titled,
    Tuning,
)
from grabi.config.synthetic import Synthetic

_SPLITTING = (
    "data.test_path",
    "data.shards",
    *(f"data.{name}" for name in (*Splitting.names(), *FeatureTables.names())),
)
#: The keys that name what a job reads, and so must never write.
_INPUTS = (
    *("data.path", "data.test_path", "data.shards", "data.item_features", "data.user_features"),
    *("model", "init", "partition.table", "titles", "history", "users", "items", "allow", "deny"),
    *("rules", "lists", "candidates"),
)


@dataclass(frozen=True, kw_only=True)
class Job(Destination, Processes):
    """A subclass's docstring is its line in `--help`."""

    #: Whether `out` is a folder, which gets a name of its own if none is given.
    writes_folder: ClassVar[bool] = False
    #: Whether `ranks` is only what to plan for, so that no processes are started.
    only_plans: ClassVar[bool] = False
    #: The key of a model that the result may replace.
    replaces: ClassVar[str] = "init"
    #: For `--help`: the keys of a typical command, and other keys that most users need.
    example: ClassVar[str]
    common: ClassVar[tuple[str, ...]] = ()

    def input_paths(self) -> dict[str, str]:
        """The paths that the job may read, by their keys."""
        values: dict[str, Any] = {
            key: functools.reduce(_member, key.split("."), self) for key in _INPUTS
        }
        return {key: value for key, value in values.items() if isinstance(value, str)}


def _member(options: Any, name: str) -> Any:
    return getattr(options, name, None)


@dataclass(frozen=True, kw_only=True)
class Train(Job, Titled, Hardware, Fitting, Planning):
    """train a model on a log, test it, and save it"""

    example = "data.path=ratings.csv out=model"
    common: ClassVar[tuple[str, ...]] = (
        "algo",
        "algo.dim",
        "links.enabled",
        "data.user",
        "data.item",
        "data.value",
        "data.half_life",
    )
    writes_folder = True

    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    refit: bool | None = option(
        None, "after the test, train again on all rows: on, unless you chose the test rows"
    )
    report: bool = option(True, "write report.html")

    def check(self) -> None:
        if self.patience and self.data.validation is None and not self.data.shards:
            self._set(data=self.data.with_defaults(validation=0.1))
        super().check()
        require(
            self.kernels in ("auto", "torch") or self.dtype == "float32",
            "dtype=float64 needs kernels=torch.",
        )
        require(
            self.algo.takes_features or not self.data.features,
            f"{self.algo.name} cannot use features. Choose als, ials or softmax.",
        )

    def refits(self, test_chosen: bool) -> bool:
        """Whether to train again on all rows after the test, given whether the user chose those."""
        return not test_chosen if self.refit is None else self.refit

    def deciding_keys(self) -> dict[str, Any]:
        """The keys that decide the model and its metrics. The layout's do not."""
        groups = {"algo", "ranker", "links", "data", "dtype", "refit", *Fitting.names()}
        return {k: value for k, value in self.as_keys().items() if k.partition(".")[0] in groups}


@dataclass(frozen=True, kw_only=True)
class Tune(Train):
    """search for the best model of a log, and save it"""

    example = "data.path=ratings.csv tune.minutes=3 out=model"
    common = ("tune.trials", "tune.metric", "keep_seen", "data.user", "data.item", "data.value")
    unused = ("patience", "init")

    tune: Tuning = field(default_factory=Tuning)

    def check(self) -> None:
        require(self.data.validation != 0, "tune needs validation edges. Raise data.validation.")
        super().check()
        for name in self.fixed_options.difference(self.algo.names()):
            raise unknown(f"option of algo={self.algo.name} in tune.keep:", name, self.algo.names())

    @property
    def holds_out(self) -> bool:
        return True

    @property
    def tries_links(self) -> bool:
        lister = self.ranker if isinstance(self.ranker, Algorithm) else self.algo
        return bool(self.tune.k) and self.links.enabled is not False and lister.takes_links

    @property
    def ranks_own_items(self) -> bool:
        return self.keep_seen or bool(self.data.target)

    @property
    def fixed_options(self) -> frozenset[str]:
        """The options of `algo` that the search leaves alone."""
        return self.algo.given.union(filter(None, (self.tune.keep or "").split(",")))


@dataclass(frozen=True, kw_only=True)
class Update(Train, Stored):
    """teach a model new rows, without reading the old ones again"""

    example = "model=model data.path=today.csv out=newer"
    common = ("epochs",)
    needs: ClassVar[tuple[str, ...]] = ("model", "data.path")
    replaces = "model"
    unused: ClassVar[tuple[str, ...]] = (
        *("algo", "ranker", "links", "init", "patience", "refit", "data.test_path", "data.shards"),
        *Measuring.names(),
        *(f"data.{name}" for name in (*Splitting.names(), *Weighting.names(), *ValueKeys.names())),
    )

    epochs: int = option(
        0, "for `update`: the passes to make over all of the model's edges", least=0
    )
    again: bool = option(False, "learn the rows even if the model seems to have them already")

    def check(self) -> None:
        super().check()
        require(
            self.epochs or not (self.data.features or self.titles is not None),
            "Features and titles can act in an update only with epochs.",
        )


@dataclass(frozen=True, kw_only=True)
class Forget(Job, Stored, Listed):
    """remove users or items, and all their edges, from a model"""

    example = "model=model users=17 out=model overwrite=true"
    needs = ("model", "out")
    replaces = "model"

    def check(self) -> None:
        require(self.users or self.items, "`grabi forget` needs users=... or items=...")


@dataclass(frozen=True, kw_only=True)
class Serve(Job, Titled, Ruled):
    """answer requests for lists over HTTP"""

    example = "models=models port=8000"
    common = ("host", "rules", "titles")
    needs = ("models",)
    unused = ("out", "overwrite", "ranks", "timeout")

    models: str | None = option(
        None, "a model to serve, or a folder of models to serve the newest of", literal=True
    )
    host: str = option("127.0.0.1", "the address to listen on", literal=True)
    port: int = option(8000, "the port to listen on; 0 takes a free one", least=0, most=65535)


@dataclass(frozen=True, kw_only=True)
class Answering(Job, Hardware, Stored, Titled, Tabular, Reading):
    """A job that asks a model, and writes a table."""

    needs: ClassVar[tuple[str, ...]] = ("model",)


@dataclass(frozen=True, kw_only=True)
class Recommend(Answering, QueryOptions):
    """list the best items for users, or the best users for items"""

    example = "model=model users=1,2 k=10"
    common = ("out", "titles", "allow", "deny", "history", "because")
    unused = ("data.path", *_SPLITTING)

    history: str | None = option(
        None, "a log of what these users did, to use instead of the model's", literal=True
    )
    keep_seen: bool = option(
        False, "let lists hold items that the user has had before; else as the model was trained"
    )
    because: int | None = option(
        None, "explain each result by so many of the user's own items", least=1
    )
    flag_fallback: bool = option(False, "add a column that marks users of whom nothing is known")


@dataclass(frozen=True, kw_only=True)
class Similar(Answering, QueryOptions):
    """list the items most like an item, or the users most like a user"""

    example = "model=model items=5 k=10"
    common = ("out", "titles", "allow", "deny")
    unused = tuple(f"data.{name}" for name in Data.names() if name not in SIDE_TABLE_KEYS)

    together: bool = option(False, "make one list for all the ids together")


@dataclass(frozen=True, kw_only=True)
class Predict(Answering):
    """predict the value of each user–item pair in a table"""

    example = "model=model data.path=pairs.csv out=predictions.csv"
    needs = ("model", "data.path")
    unused = _SPLITTING

    uncertainty: bool = option(
        False, "for a model of `bayes`: add each rating's standard deviation"
    )


@dataclass(frozen=True, kw_only=True)
class Evaluate(Job, Hardware, Stored, Ruled, Measuring, Reading):
    """measure how well a model predicts a log"""

    example = "model=model data.path=test.csv k=20"

    allow: str | None = option(None, "the only items that lists may hold", literal=True)
    lists: str | None = option(
        None, "instead of a model: another tool's lists, as `user,item,rank`", literal=True
    )

    common = ("lists", "rules")
    needs = ("data.path",)
    unused = _SPLITTING

    def check(self) -> None:
        super().check()
        require(self.model or self.lists, "`grabi evaluate` needs model=... or lists=...")
        for key in ("model", "allow", "rules") if self.lists else ():
            require(not getattr(self, key), f"{key} cannot act beside lists.")


@dataclass(frozen=True, kw_only=True)
class Backtest(Job, Hardware, Seeded, Measuring, Reading):
    """compare models on each of a log's last periods, with intervals"""

    example = "data.path=purchases.csv candidates=candidates.yaml out=backtest"
    common = ("windows", "window", "k", "keep_seen")
    writes_folder = True
    unused = (
        *("ranks", "timeout", "include_trained", "data.test_path", "data.shards"),
        *(f"data.{name}" for name in Splitting.names()),
    )

    candidates: Any = option(None, "a YAML file that maps each candidate's name to its keys")
    windows: int = option(4, "the number of periods to test on", least=1, most=1000)
    window: str = option("30d", "the length of each period")

    def check(self) -> None:
        super().check()
        seconds_of(self.window, "window")


@dataclass(frozen=True, kw_only=True)
class Export(Job, Stored, Tabular):
    """write a model's vectors for other tools"""

    example = "model=model out=vectors"
    needs = ("model",)
    writes_folder = True

    format: str = option("all", "the file format", choices=("all", "npy", "parquet", "tsv"))
    fold_biases: bool = option(
        False, "add two columns, so that the vectors' product is the whole prediction"
    )


@dataclass(frozen=True, kw_only=True)
class Partition(Job, Planning):
    """for clusters: divide a log among processes once, for several trainings"""

    example = "data.path=ratings.csv ranks=8 out=shards"
    unused = ("data.shards", *(f"data.{name}" for name in FeatureTables.names()))
    writes_folder = only_plans = True


@dataclass(frozen=True, kw_only=True)
class Compare(Partition):
    """for clusters: predict the time and traffic of each way to divide a log"""

    example = "data.path=ratings.csv ranks=8 network.gbit=1"


@dataclass(frozen=True, kw_only=True)
class Generate(Job, Seeded):
    """write a synthetic log of ratings"""

    example = "graph.users=2000 graph.items=500 graph.edges=40000 out=log"
    writes_folder = True

    graph: Synthetic = field(default_factory=Synthetic)


VERBS: dict[str, type[Job]] = {
    kind.__name__.lower(): kind
    for kind in (
        Train,
        Tune,
        Update,
        Forget,
        Serve,
        Recommend,
        Similar,
        Predict,
        Evaluate,
        Backtest,
        Export,
        Partition,
        Compare,
        Generate,
    )
}


@dataclass(frozen=True, kw_only=True)
class CutCall(Processes, Planning):
    """`grabi.cut`."""

    unused = ("ranks", "timeout", "data.path", *_SPLITTING)


@dataclass(frozen=True, kw_only=True)
class EdgesCall(Measuring, Reading):
    """A method of a model that is handed edges, with the keys that say how to read them."""

    unused = ("data.path", *_SPLITTING)


@dataclass(frozen=True, kw_only=True)
class FeaturesCall(Reading):
    """A method of a model that is handed features, with the keys that say how to read them."""

    unused = tuple(
        f"data.{name}"
        for name in Data.names()
        if name not in SIDE_TABLE_KEYS and not name.endswith("_features_id")
    )


@dataclass(frozen=True, kw_only=True)
class LoadCall(Hardware, Processes):
    """`grabi.load`."""


@dataclass(frozen=True, kw_only=True)
class UpdateCall(Update):
    """`Model.update`."""

    needs = ()
    unused = (*Update.unused, "model", "data.path", "out", "overwrite", "ranks", "timeout")
