"""What a cut is given, and what it returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from grabi.config.options import Options, option
from grabi.data.hashing import bucket, salt

if TYPE_CHECKING:
    from grabi.data.graph import Graph

MAX_SHARDS = 1 << 14  # shard numbers are int16


@dataclass
class Piece:
    """One rank's part of the graph to cut. It has all the edges of each of its u.

    U, the favourite side, stands in the users' place in `graph`, and V in the items'.
    """

    graph: "Graph"
    shards: int
    seed: int

    def __post_init__(self) -> None:
        self.u, self.v = self.graph.edges.users, self.graph.edges.items
        self.starts = self.graph.starts("users")
        self.degrees = np.diff(self.starts)

    @property
    def hash_u(self) -> np.ndarray:
        return bucket(self.graph.users.keys, salt(self.seed, "cut u"), self.shards)

    @property
    def hash_v(self) -> np.ndarray:
        return bucket(self.graph.items.keys, salt(self.seed, "cut v"), self.shards)

    @property
    def draws(self) -> np.ndarray:
        """A number in [0, 1) per edge."""
        return self.graph.draw(salt(self.seed, "cut edge"))

    def keep_whole(self, homes: np.ndarray) -> "Assignment":
        """Each u with all its edges on the shard `homes[u]`."""
        return Assignment(np.repeat(homes.astype(np.int16), self.degrees))


@dataclass
class Assignment:
    shards: np.ndarray  # int16, per edge
    masters: np.ndarray | None = None  # per u, if the cut prescribes them
    notes: dict[str, Any] = field(default_factory=dict)  # for summary.json


@dataclass
class Cut(Options):
    """A rule that maps each edge to a shard. Its fields are the keys under `partition.`."""

    prefix = "partition."
    name: ClassVar[str]
    #: Whether `layers=auto` means the gcd rule, rather than one layer.
    layered: ClassVar[bool] = False
    #: Whether edges should be left on the ranks that read them, for the cut to see.
    stays: ClassVar[bool] = False
    #: For the planner, per edge: rough time, and rank 0's memory if it needs all edges.
    nanoseconds: ClassVar[float] = 10
    gathered_bytes: ClassVar[int] = 0

    favourite: str = option(
        "auto",
        "the side to keep together; `auto` is the one with more vertices",
        choices=("auto", "users", "items"),
    )

    def assign(self, piece: Piece) -> Assignment:
        """Every rank calls this with its own piece."""
        raise NotImplementedError
