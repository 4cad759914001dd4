"""Validated options. These dataclasses are the schema of the command line and the Python API."""

import dataclasses
import math
import numbers
import os
import re
import typing
from dataclasses import dataclass, field
from typing import Any, ClassVar

from grabi.base.errors import GrabiError, require, unknown

_KINDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


def option(
    default: Any,
    doc: str,
    *,
    choices: tuple[str, ...] = (),
    least: float | None = None,
    most: float | None = None,
) -> Any:
    """A field that carries its own documentation and bounds. `choices` binds only text."""
    metadata = {"doc": doc, "choices": choices, "least": least, "most": most}
    return field(default=default, metadata=metadata)


@dataclass
class Options:
    """Checks every `option` of a subclass on construction."""

    prefix: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for spec in dataclasses.fields(self):
            if spec.metadata:
                value = _checked(self.prefix + spec.name, getattr(self, spec.name), spec)
                setattr(self, spec.name, value)
        self.check()

    def check(self) -> None:
        """Rules that involve several options."""

    def as_keys(self) -> dict[str, Any]:
        """Every value under its key on the command line. Passwords in URIs are left out."""
        keys: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Options):
                keys |= {name: getattr(value, "name", None), **value.as_keys()}
            else:
                keys[self.prefix + name] = public(value) if isinstance(value, str) else value
        return keys

    def changed(self) -> list[str]:
        """The names of the options that are not at their defaults."""
        specs = dataclasses.fields(self)
        return [s.name for s in specs if s.metadata and getattr(self, s.name) != s.default]


def public(path: str) -> str:
    """A path without the credentials and parameters that a URI may hold."""
    return re.sub(r"://([^@?]*@)?([^?]*).*", r"://\2", path)


def _checked(key: str, value: Any, spec: dataclasses.Field) -> Any:
    kinds = typing.get_args(spec.type) or (spec.type,)
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = int(value) if isinstance(value, numbers.Integral) and int in kinds else float(value)
    if type(value) not in kinds:
        wanted = " or ".join(_KINDS[kind] for kind in kinds if kind in _KINDS)
        raise GrabiError(f"{key} must be {wanted}, not {value!r:.40}.")

    require(value != "", f"{key} is empty.")
    choices, least, most = (spec.metadata[name] for name in ("choices", "least", "most"))
    if isinstance(value, str) and choices and value not in choices:
        raise unknown(key, value, choices)
    if isinstance(value, int | float):
        require(isinstance(value, int) or math.isfinite(value), f"{key} must be finite.")
        require(least is None or value >= least, f"{key} must be at least {least}, not {value}.")
        require(most is None or value <= most, f"{key} must be at most {most}, not {value}.")
    return value


@dataclass
class Data(Options):
    """Where the edges come from, and which of them are held out."""

    prefix = "data."

    path: str | None = option(None, "file, folder or glob; without it, generated demo ratings")
    test_path: str | None = option(None, "test edges, in place of a holdout")
    shards: str | None = option(None, "a folder written by `grabi partition`, in place of a path")
    user: int | str | None = option(None, "the user column, by name or position from 0", least=0)
    item: int | str | None = option(None, "the item column", least=0)
    value: int | str | None = option(None, "the value column; `none` ignores values", least=0)
    time: int | str | None = option(None, "the time column", least=0)
    local: bool = option(False, "each host has its own part of the files at the path")
    format: str = option(
        "auto",
        "where detection fails",
        choices=("auto", "csv", "parquet", "jsonl", "mtx", "konect", "uci", "adjacency", "netflix"),
    )
    separator: str | None = option(None, "between fields, where detection fails; `tab`, `space`")
    header: bool | None = option(None, "whether text files name their columns")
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
        require(
            not (self.test_path and self.holdout),
            "data.holdout cannot act beside data.test_path. Give one of them.",
        )
        fixed = [name for name in self.changed() if name != "shards"]
        if self.shards and fixed:
            raise GrabiError(
                f"data.{fixed[0]} cannot act on data.shards, which were read and split when they "
                "were written. Pass it to `grabi partition`."
            )

    @property
    def test_share(self) -> float:
        if self.holdout is None:
            return 0.0 if self.test_path else 0.1
        return self.holdout

    @property
    def needs_times(self) -> bool:
        return self.duplicates == "latest" or self.split != "random"

    @property
    def ignores_values(self) -> bool:
        return isinstance(self.value, str) and self.value.lower() == "none"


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
