"""The keys under `graph.`."""

from dataclasses import dataclass

from grabi.base.errors import require
from grabi.config.options import Options, option


@dataclass(frozen=True, kw_only=True)
class Synthetic(Options):
    """The graph that `grabi generate` writes."""

    prefix = "graph."

    kind: str = option("powerlaw", "how degrees arise", choices=("powerlaw", "rmat"))
    users: int = option(100_000, "for powerlaw: the number of users", least=1, most=2**31 - 2)
    items: int = option(10_000, "for powerlaw: the number of items", least=1, most=2**31 - 2)
    edges: int = option(1_000_000, "for powerlaw: the number of edges", least=1, most=2**48)
    skew: float = option(0.7, "for powerlaw: the n-th highest degree ∝ n^−skew", least=0, most=0.95)
    scale: int = option(
        16,
        "for rmat: 2^scale vertices, with 16 edges each before any are dropped",
        least=2,
        most=31,
    )

    def check(self) -> None:
        for name in self.non_default().keys() - {"kind"}:
            require(
                (name == "scale") == (self.kind == "rmat"),
                f"graph.{name} cannot act with graph.kind={self.kind}.",
            )
        most = self.users * ((self.items + 1) // 2)
        require(
            self.users <= self.edges <= most,
            f"graph.edges must be from {self.users} to {most}, for so many users and items.",
        )
