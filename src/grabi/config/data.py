"""The keys that say where edges come from."""

from dataclasses import dataclass

from grabi.base.errors import GrabiError, require
from grabi.config.options import Options, option


@dataclass
class Data(Options):
    """Where the edges come from, and which of them are held out."""

    prefix = "data."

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
    local: bool = option(False, "each host has its own part of the files at the path")
    format: str = option(
        "auto",
        "where detection fails",
        choices=("auto", "csv", "parquet", "jsonl", "mtx", "konect", "uci", "adjacency", "netflix"),
    )
    separator: str | None = option(
        None, "between fields, where detection fails; `tab`, `space`", literal=True
    )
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
