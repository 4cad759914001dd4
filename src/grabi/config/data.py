"""The keys that say where edges come from."""

import re
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta
from numbers import Real
from typing import Any, ClassVar

from grabi.base.errors import GrabiError, require
from grabi.config.options import Options, option

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ","}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400, "y": 365 * 86_400}
_COLUMNS = ("user", "item", "value", "time", "event")
_LAYOUT = ("format", "separator", "header", "quotes", "encoding", "decimal", "date_order")
_RECALLED = (*_COLUMNS, *_LAYOUT, "weights", "target", "half_life", "duplicates")


@dataclass
class Data(Options):
    """Where the edges come from, and which of them are held out."""

    prefix = "data."
    #: What a model remembers of reading its own log. A table may lack what these keys ask for.
    hints: ClassVar[dict[str, Any]] = {}

    path: str | None = option(
        None, "file, folder or glob; without it, generated demo ratings", literal=True
    )
    test_path: str | None = option(None, "test edges, in place of a holdout", literal=True)
    shards: str | None = option(
        None, "a folder written by `grabi partition`, in place of a path", literal=True
    )
    user: int | str | None = option(
        None, "the user column, by name or position from 0", least=0, literal=True
    )
    item: int | str | None = option(None, "the item column", least=0, literal=True)
    value: int | str | None = option(
        None, "the value column; `none` ignores values", least=0, literal=True
    )
    time: int | str | None = option(None, "the time column", least=0, literal=True)
    event: int | str | None = option(None, "the column of kinds of event", least=0, literal=True)
    weights: Any = option(None, "a weight for each kind, as in `{view:1,cart:3,buy:10}`")
    target: Any = option(None, "the kinds that count as hits and as seen: `buy`, or `[cart,buy]`")
    half_life: Any = option(None, "the time in which a row's weight halves, such as `30d` or `12h`")
    item_features: Any = option(None, "a table of what is known of items, ids first", literal=True)
    user_features: Any = option(None, "the same, for users", literal=True)
    local: bool = option(False, "each host has its own part of the files at the path")
    format: str = option(
        "auto",
        "where detection fails",
        choices=(
            "auto",
            "csv",
            "parquet",
            "jsonl",
            "mtx",
            "konect",
            "uci",
            "adjacency",
            "netflix",
            "matrix",
        ),
    )
    separator: str | None = option(
        None, "between fields, where detection fails; `tab`, `space`", literal=True
    )
    header: bool | None = option(None, "whether text files name their columns")
    quotes: str = option(
        "auto",
        "how a quoted field holds a quote, where detection fails",
        choices=("auto", "double", "backslash", "none"),
    )
    encoding: str | None = option(None, "of text files, where detection fails")
    decimal: str | None = option(None, "the decimal mark of values", choices=("dot", "comma"))
    date_order: str | None = option(None, "of dates such as 01/02/2024", choices=("dmy", "mdy"))
    bad_rows: str = option("error", "what a malformed row does", choices=("error", "skip"))
    duplicates: str = option(
        "mean", "how repeats of a pair merge", choices=("mean", "sum", "latest", "error")
    )
    min_user: int = option(1, "drop users with fewer edges", least=1)
    min_item: int = option(1, "drop items with fewer edges", least=1)
    split: str = option(
        "random",
        "hold out at random, the latest edges, or each user's last",
        choices=("random", "time", "last"),
    )
    split_at: Any = option(None, "test on the rows later than this time", literal=True)
    holdout: float | None = option(
        None, "the share held out for testing: 0.1, or 0 with a test path", least=0, most=0.99
    )
    validation: float | None = option(
        None,
        "the share of the rest that is measured every epoch: 0, or 0.1 with `patience`",
        least=0,
        most=0.99,
    )

    def check(self) -> None:
        self._tidy_weighing()
        if self.split_at is not None:
            require(
                self.split != "last" and not (self.holdout or self.test_path),
                "data.split_at chooses the test rows, so it cannot act beside data.holdout, "
                "data.test_path or data.split=last.",
            )
            self.split, self.split_at = "time", str(self.split_at)
        require(
            not (self.test_path and self.holdout),
            "data.holdout cannot act beside data.test_path. Give one of them.",
        )
        fixed = [name for name in self.changed() if not name.endswith(("shards", "features"))]
        if self.shards and fixed:
            raise GrabiError(
                f"data.{fixed[0]} cannot act on data.shards, which were read and split when they "
                "were written. Pass it to `grabi partition`."
            )

    def _tidy_weighing(self) -> None:
        if self.weights is not None:
            pairs = self.weights.items() if isinstance(self.weights, dict) else []
            require(
                pairs and all(isinstance(w, Real) and 0 <= float(w) <= 1e9 for _, w in pairs),
                "data.weights must give each kind of event a number from 0 to 1e9, as in "
                f"{{view:1,buy:10}}, not {self.weights!r:.60}.",
            )
            self.weights = {_kind(kind): float(weight) for kind, weight in pairs}
        if self.target is not None:
            several = isinstance(self.target, list | tuple | set)
            self.target = sorted(
                map(_kind, self.target) if several else _kind(self.target).split(",")
            )
            require(self.target, "data.target is empty.")
            for kind in self.target if self.weights else []:
                require(
                    kind in (self.weights or {}),
                    f"data.target={kind} has no weight in data.weights.",
                )
        if isinstance(self.half_life, timedelta):
            self.half_life = f"{self.half_life.total_seconds():f}s"
        if self.half_life is not None:
            seconds_of(self.half_life)

    def recalling(self, keys: dict[str, Any]) -> "Data":
        """These keys, and where they are silent the `keys` by which a model's own log was read."""
        theirs = {spec.name: keys.get(f"data.{spec.name}", spec.default) for spec in fields(Data)}
        silent = {name for name in _RECALLED if theirs[name] != getattr(Data, name)} - {
            *self.changed()
        }
        hints = {name: theirs[name] for name in silent} | {"now": keys.get("now")}
        taken: dict[str, Any] = {name: hints[name] for name in silent - {*_COLUMNS}}
        return Recalled(**vars(self) | taken, hints=hints) if silent else self

    def without_recalled_layout(self) -> "Data":
        """For a file that is laid out unlike the model's log."""
        return replace(
            self, **{name: getattr(Data, name) for name in _LAYOUT if name in self.hints}
        )

    @property
    def separator_text(self) -> str | None:
        return _SEPARATORS.get(self.separator or "", self.separator)

    @property
    def features(self) -> dict[str, Any]:
        sources = {"users": self.user_features, "items": self.item_features}
        return {side: source for side, source in sources.items() if source is not None}

    @property
    def needs_events(self) -> bool:
        return bool(self.weights or self.target)

    @property
    def test_share(self) -> float:
        if self.holdout is None:
            return 0.0 if self.test_path else 0.1
        return self.holdout

    @property
    def needs_times(self) -> bool:
        return self.duplicates == "latest" or self.split != "random" or self.half_life is not None

    @property
    def ignores_values(self) -> bool:
        return isinstance(self.value, str) and self.value.lower() == "none"


@dataclass
class Recalled(Data):
    hints: dict[str, Any] = field(default_factory=dict)  # type: ignore[misc]


def _kind(given: Any) -> str:
    """As a cell of a table spells it."""
    return str(given).lower() if isinstance(given, bool) else str(given)


def seconds_of(duration: Any) -> float:
    match = re.fullmatch(
        r"(\d+\.?\d*) ?(s|min|h|d|w|y)(?:ays?|ours?|eeks?|ears?)?", str(duration).lower()
    )
    require(
        match and float(match[1]) > 0,
        f"data.half_life={duration!s:.40} is not a duration. Give a number above 0 and one of "
        f"{', '.join(_SECONDS)}, as in 30d.",
    )
    assert match
    return float(match[1]) * _SECONDS[match[2]]


@dataclass
class Synthetic(Options):
    """The graph that `grabi generate` writes."""

    prefix = "graph."

    kind: str = option("powerlaw", "how degrees arise", choices=("powerlaw", "rmat"))
    users: int = option(100_000, "for powerlaw", least=1, most=2**31 - 2)
    items: int = option(10_000, "for powerlaw", least=1, most=2**31 - 2)
    edges: int = option(1_000_000, "for powerlaw", least=1, most=2**48)
    skew: float = option(0.7, "for powerlaw: the n-th highest degree ∝ n^−skew", least=0, most=0.95)
    scale: int = option(
        16,
        "for rmat: 2^scale vertices, with 16 edges each before any are dropped",
        least=2,
        most=31,
    )

    def check(self) -> None:
        for name in set(self.changed()) - {"kind"}:
            require(
                (name == "scale") == (self.kind == "rmat"),
                f"graph.{name} cannot act with graph.kind={self.kind}.",
            )
        most = self.users * ((self.items + 1) // 2)
        require(
            self.users <= self.edges <= most,
            f"graph.edges must be from {self.users} to {most}, for so many users and items.",
        )
