"""What a cut is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from grabi.data.graph import Graph
from grabi.data.hashing import bucket, salt


@dataclass
class Piece:
    """One rank's part of the graph to cut. It has all the edges of each of its u.

    U, the favourite side, stands in the users' place in `graph`, and V in the items'.
    """

    graph: Graph
    shards: int
    seed: int

    def __post_init__(self) -> None:
        self.v = self.graph.edges.items
        self.starts = self.graph.starts("users")
        self.degrees = np.diff(self.starts)

    @property
    def u(self) -> np.ndarray:
        """Each edge's u. The column is made only for a cut that reads it."""
        return self.graph.edges.users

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

    def keep_together(self, homes: np.ndarray) -> "Assignment":
        """Each u with all its edges on the shard `homes[u]`."""
        return Assignment(np.repeat(homes.astype(np.int16), self.degrees))


@dataclass
class Assignment:
    shards: np.ndarray  # int16, per edge
    masters: np.ndarray | None = None  # per u, if the cut prescribes them
    notes: dict[str, Any] = field(default_factory=dict)  # for summary.json
