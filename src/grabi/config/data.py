"""The keys under `data.`: where a log is, how it is laid out, weighted and split."""

import re
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

from grabi.base.errors import GrabiError, require
from grabi.config.options import IN_MEMORY, Options, option

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ","}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400, "y": 365 * 86_400}
_KIND = r"""\s*"[^"]*"|\s*'[^']*'|[^,]+"""
_FORMATS = ("csv", "parquet", "jsonl", "mtx", "konect", "uci", "adjacency", "netflix", "matrix")
#: The years from 1980 to 2100, in Unix seconds. A number is such a time in at most one unit.
USUAL_TIMES = (315_532_800, 4_102_444_800)


@dataclass(frozen=True, kw_only=True)
class Paths(Options):
    """Where the rows are."""

    path: str | None = option(
        None, "the log: a file, a folder or a glob. Without it, demo ratings", literal=True
    )
    test_path: str | None = option(None, "a second log to test on", literal=True)
    shards: str | None = option(
        None, "a folder that `grabi partition` wrote, to read instead of a log", literal=True
    )
    local: bool = option(False, "each host of a cluster has its own part of the log at data.path")


@dataclass(frozen=True, kw_only=True)
class ColumnKeys(Options):
    """Which column holds what. Without these keys, names and contents decide."""

    user: int | str | None = option(
        None, "the column of users, by its name or its position from 0", least=0, literal=True
    )
    item: int | str | None = option(None, "the column of items", least=0, literal=True)
    value: int | str | None = option(
        None, "the column of ratings or counts; `none` ignores it", least=0, literal=True
    )
    time: int | str | None = option(None, "the column of times", least=0, literal=True)
    event: int | str | None = option(
        None, "the column that says what happened, such as view or buy", least=0, literal=True
    )
    weight: int | str | None = option(
        None, "a column with a weight for each row", least=0, literal=True
    )
    keep_times: bool = option(False, "read the times if there are any, and keep them in the model")


@dataclass(frozen=True, kw_only=True)
class ValueKeys(Options):
    """What the values mean. `data.values` decides it where these keys are not given."""

    value_kind: str = option(
        "auto",
        "what the values are: `ratings`, `amounts` such as counts, or `none` to ignore them",
        choices=("auto", "ratings", "amounts", "none"),
    )
    scale: Any = option(None, "the lowest and the highest possible rating, as in `1..5`")

    @property
    def rating_limits(self) -> tuple[float, float] | None:
        """A value that misses the scale by more than the scale's own width is no rating."""
        low, high = self.scale or (0, 0)
        return (2 * low - high, 2 * high - low) if self.scale else None

    def check(self) -> None:
        super().check()
        if self.scale is not None:
            self._set(scale=_scale(self.scale))
            require(
                self.value_kind in ("auto", "ratings"),
                f"data.scale cannot act beside data.value_kind={self.value_kind}.",
            )


@dataclass(frozen=True, kw_only=True)
class FileLayout(Options):
    """How a file is written. Without these keys, grabi detects it."""

    format: str = option("auto", "the file format", choices=("auto", *_FORMATS))
    separator: str | None = option(
        None, "the text between fields, or `tab` or `space`", literal=True
    )
    header: bool | None = option(None, "whether the first row names the columns")
    quotes: str = option(
        "auto",
        "how a quote is written inside a quoted field",
        choices=("auto", "double", "backslash", "none"),
    )
    encoding: str | None = option(None, "the encoding of text files, such as `cp1251`")
    decimal: str | None = option(None, "the decimal mark of numbers", choices=("dot", "comma"))
    date_order: str | None = option(
        None,
        "whether 01/02/24 starts with the day, the month or the year",
        choices=("dmy", "mdy", "ymd"),
    )
    time_unit: str | None = option(
        None,
        "the unit of times that are numbers; `days` count as in a spreadsheet",
        choices=("s", "ms", "us", "ns", "days", "yyyymmdd"),
    )

    @property
    def separator_text(self) -> str | None:
        return _SEPARATORS.get(self.separator or "", self.separator)


@dataclass(frozen=True, kw_only=True)
class Weighting(Options):
    """How much each row counts, and how the rows of one user and item become one edge."""

    weights: Any = option(
        None, "a weight for each kind of event, as in `{view:1,buy:10,hide:-5}`", literal=True
    )
    target: Any = option(
        None,
        "the kinds of event that lists should predict, as in `buy` or `[cart,buy]`",
        literal=True,
    )
    half_life: Any = option(
        None, "the age at which a row counts half as much, such as `30d` or `12h`"
    )
    duplicates: str = option(
        "auto",
        "how the rows of one user and item merge; `auto` adds up amounts and averages ratings",
        choices=("auto", "mean", "sum", "latest", "error"),
    )

    @property
    def needs_events(self) -> bool:
        return bool(self.weights or self.target)

    def check(self) -> None:
        super().check()
        self._take_none_for_nothing("weights", "target", "half_life")
        if isinstance(self.weights, str):
            self._set(weights=_weights_in(self.weights))
        if self.weights is not None:
            pairs = self.weights.items() if isinstance(self.weights, dict) else []
            require(
                pairs and all(isinstance(w, Real) and abs(float(w)) <= 1e9 for _, w in pairs),
                "data.weights must give each kind of event a number from -1e9 to 1e9, as in "
                f"{{view:1,buy:10}}, not {self.weights!r:.60}.",
            )
            self._set(weights={_kind(kind): float(weight) for kind, weight in pairs})
        if self.target is not None:
            several = isinstance(self.target, list | tuple | set)
            kinds = map(_kind, self.target) if several else _kinds_in(_kind(self.target))
            self._set(target=sorted(kinds))
            require(self.target, "data.target is empty.")
            for kind in self.target if self.weights else []:
                require(kind in self.weights, f"data.target={kind} has no weight in data.weights.")
        if isinstance(self.half_life, timedelta):
            self._set(half_life=f"{self.half_life.total_seconds():f}s")
        if self.half_life is not None:
            seconds_of(self.half_life)


@dataclass(frozen=True, kw_only=True)
class Splitting(Options):
    """Which edges are dropped, and which are held out of training."""

    min_user: int = option(1, "drop the users with fewer edges than this", least=1)
    min_item: int = option(1, "drop the items with fewer edges than this", least=1)
    split: str = option(
        "random",
        "which edges to hold out: random ones, the latest by `time`, or each user's `last`",
        choices=("random", "time", "last"),
    )
    split_at: Any = option(None, "test on the rows later than this time", literal=True)
    holdout: float | None = option(
        None, "the share of the edges to test on: 0.1, or 0 with data.test_path", least=0, most=0.99
    )
    validation: float | None = option(
        None,
        "the share of the other edges to measure after each epoch: 0, or 0.1 with `patience`",
        least=0,
        most=0.99,
    )


#: The keys of a log that act on tables of features and titles too.
SIDE_TABLE_KEYS = ("encoding", "quotes", "decimal", "bad_rows")


@dataclass(frozen=True, kw_only=True)
class FeatureTables(Options):
    """What is known of the users and items beside the log."""

    item_features: Any = option(
        None, "a table with the items' ids and their tags, text or numbers", literal=True
    )
    item_features_id: int | str | None = option(
        None, "its column of ids, by name or by position from 0", least=0, literal=True
    )
    item_features_columns: Any = option(
        None,
        "its only columns to use, each perhaps with its kind, as in `genres,title:words,zip:tags`",
        literal=True,
    )
    user_features: Any = option(None, "a table of the same kind, for users", literal=True)
    user_features_id: int | str | None = option(None, "its column of ids", least=0, literal=True)
    user_features_columns: Any = option(None, "its only columns to use", literal=True)

    def check(self) -> None:
        super().check()
        self._take_none_for_nothing(*FeatureTables.names())
        for name in ("item_features_columns", "user_features_columns"):
            if (given := getattr(self, name)) is not None:
                several = isinstance(given, list | tuple)
                self._set(**{name: [*map(str, given)] if several else _kinds_in(str(given))})
                require(getattr(self, name), f"data.{name} is empty.")

    def as_keys(self) -> dict[str, Any]:
        """A dict of features is a table like any other, and too large for a record of keys."""
        tables = (side for side, source in self.features.items() if not isinstance(source, str))
        return super().as_keys() | {f"{side[:-1]}_features": IN_MEMORY for side in tables}

    @property
    def features(self) -> dict[str, Any]:
        sources = {"users": self.user_features, "items": self.item_features}
        return {side: source for side, source in sources.items() if source is not None}


@dataclass(frozen=True, kw_only=True)
class Data(FeatureTables, Splitting, Weighting, ValueKeys, FileLayout, ColumnKeys, Paths):
    """All keys under `data.`."""

    prefix = "data."

    bad_rows: str = option(
        "error", "whether a malformed row stops the job, or is skipped", choices=("error", "skip")
    )

    def check(self) -> None:
        super().check()
        if self.split_at is not None:
            require(
                self.split != "last" and not (self.holdout or self.test_path),
                "data.split_at chooses the test rows, so it cannot act beside data.holdout, "
                "data.test_path or data.split=last.",
            )
            self._set(split="time", split_at=str(self.split_at))
        require(
            not (self.test_path and self.holdout),
            "data.holdout cannot act beside data.test_path. Give one of them.",
        )
        too_late = self.given & self.non_default().keys() - {"shards", *FeatureTables.names()}
        too_late -= {*SIDE_TABLE_KEYS} if self.features else set()
        if self.shards and too_late:
            raise GrabiError(
                f"data.{min(too_late)} cannot act on data.shards, which were read and split when "
                "they were written. Pass it to `grabi partition`."
            )

    def without_inherited_layout(self) -> "Data":
        """The keys for a file that is laid out unlike the log of the model that they came from."""
        layout = FileLayout().values()
        del layout["date_order"], layout["time_unit"]  # a file's own times overrule these anyway
        return self.with_defaults(**layout)

    @property
    def is_for_a_model(self) -> bool:
        """Whether a model's recipe has set some of the keys."""
        return bool(self.inherited.difference(Splitting.names(), ["keep_times"]))

    @property
    def test_share(self) -> float:
        if self.holdout is None:
            return 0.0 if self.test_path else 0.1
        return self.holdout

    @property
    def needs_times(self) -> bool:
        return self.keep_times or self._goes_by_times

    @property
    def requires_times(self) -> bool:
        """Whether a table without times is an error. It is none if only a model asks for them."""
        return self._goes_by_times and not self.inherited & {"half_life", "duplicates"}

    @property
    def only_keeps_times(self) -> bool:
        """Whether nothing depends on the times, so that a log can be read without them."""
        return self.keep_times and not self._goes_by_times

    @property
    def needs_dates(self) -> bool:
        """Whether the times must be real dates. Otherwise their order is enough."""
        return bool(self.half_life) or not re.fullmatch(r"[-+]?[\d.]*", self.split_at or "")

    @property
    def requires_weights(self) -> bool:
        return self.has_row_weights and "weight" in self.given

    @property
    def has_row_weights(self) -> bool:
        return str(self.weight).lower() != "none"

    @property
    def _goes_by_times(self) -> bool:
        return self.duplicates == "latest" or self.split != "random" or self.half_life is not None

    @property
    def ignores_values(self) -> bool:
        return self.value_kind == "none" or str(self.value or "").lower() == "none"

    @property
    def chooses_test_rows(self) -> bool:
        return bool(self.given & {"holdout", "split_at", "test_path"})

    @property
    def requires_events(self) -> bool:
        return self.needs_events and not self.inherited & {"weights", "target"}


def _scale(given: Any) -> list[float]:
    try:
        low, high = map(float, given.split("..") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = 0
    require(
        -1e30 < low < high < 1e30,
        f"data.scale must be the lowest and the highest rating, as in 1..5, not {given!r:.40}.",
    )
    return [low, high]


def _kind(given: Any) -> str:
    """A kind of event, as a cell of a table spells it."""
    return str(given).lower() if isinstance(given, bool) else str(given)


def _kinds_in(text: str) -> list[str]:
    """The kinds in `buy`, `cart,buy` or `["cart", "buy"]`."""
    return [_unquoted(kind) for kind in re.findall(_KIND, text.strip("[] ")) if kind.strip()]


def _weights_in(text: str) -> dict[str, float] | str:
    """The weights in `{view:1,buy:10}`, with or without braces and quotes, or else the text."""
    entry, inner = rf"({_KIND})\s*:\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*(?:,|$)", text.strip("{} ")
    try:
        weights = {_unquoted(kind): float(weight) for kind, weight in re.findall(entry, inner)}
    except ValueError:
        return text
    return text if re.sub(entry, "", inner) else weights


def _unquoted(text: str) -> str:
    return re.sub(r"""^(["'])(.*)\1$""", r"\2", text.strip())


def seconds_of(duration: Any, key: str = "data.half_life") -> float:
    match = re.fullmatch(
        r"(\d+\.?\d*) ?(s|min|h|d|w|y)(?:ays?|ours?|eeks?|ears?)?", str(duration).lower()
    )
    require(
        match and float(match[1]) > 0,
        f"{key}={duration!s:.40} is not a duration. Give a number above 0 and one of "
        f"{', '.join(_SECONDS)}, as in 30d.",
    )
    assert match
    return float(match[1]) * _SECONDS[match[2]]


def duration_of(seconds: float) -> str:
    """Write a duration with two digits, in the largest unit that suits it."""
    unit = next((unit for unit in ("d", "h") if seconds >= _SECONDS[unit]), "s")
    return f"{Decimal(f'{seconds / _SECONDS[unit]:.2g}'):f}{unit}"
