"""What a cut is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from grabi.data.graph import Graph
from grabi.data.hashing import bucket, salt


@dataclass
class Piece:
    """One rank's part of the graph to cut. A u that is in it has all its edges in it.

    U is the favourite side, which cuts try not to split, and V is the other. In `graph`, U is
    always in `users` and V in `items`, so the graph is transposed if items are the favourite.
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
        """The u of each edge. The column is built only if a cut reads it."""
        return self.graph.edges.users

    @property
    def hash_u(self) -> np.ndarray:
        """The shard that each u hashes to."""
        return bucket(self.graph.users.keys, salt(self.seed, "cut u"), self.shards)

    @property
    def hash_v(self) -> np.ndarray:
        """The shard that each v hashes to."""
        return bucket(self.graph.items.keys, salt(self.seed, "cut v"), self.shards)

    @property
    def draws(self) -> np.ndarray:
        """A pseudo-random number in [0, 1) for each edge."""
        return self.graph.draw(salt(self.seed, "cut edge"))

    def keep_together(self, shard_of_u: np.ndarray) -> "Assignment":
        """Assign all edges of each u to the shard `shard_of_u[u]`."""
        return Assignment(np.repeat(shard_of_u.astype(np.int16), self.degrees))


@dataclass
class Assignment:
    shards: np.ndarray  # int16, per edge
    masters: np.ndarray | None = None  # per u, if the cut prescribes them
    notes: dict[str, Any] = field(default_factory=dict)  # for summary.json
