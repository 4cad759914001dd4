"""The edges of some users, as fold-in, explanations and the terms of a score read them."""

from dataclasses import dataclass

import numpy as np

from grabi.data.edges import Edges
from grabi.data.sparse_rows import SparseRows, places_of
from grabi.models.embedding import Rows
from grabi.native import arrays


@dataclass
class UserEdges:
    """`edges` are sorted by user and item. Users are rows from 0, and items a model's numbers."""

    edges: Edges
    starts: np.ndarray
    #: What the users' features predict of their vectors and biases, in a model that has some.
    priors: Rows | None = None

    @classmethod
    def of(cls, edges: Edges, users: int, keeps_zeros: bool) -> "UserEdges":
        """Unless it `keeps_zeros`, an edge with the value 0 is the same as none."""
        if not (keeps_zeros or edges.values is None or edges.values.all()):
            edges = edges[edges.values != 0]
        return cls(edges, edges.starts("users", users))

    def __len__(self) -> int:
        """The number of users."""
        return len(self.starts) - 1

    @property
    def degrees(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    @property
    def seen(self) -> SparseRows:
        """The items to keep out of each user's list.

        If only some edges are targets, such as purchases among views, only those count as seen.
        """
        edges, targets = self.edges, self.edges.targets
        if targets is None:
            return SparseRows(self.starts, edges.items)
        return SparseRows(arrays.offsets(edges.users[targets], len(self)), edges.items[targets])

    def pick(self, rows: np.ndarray) -> "UserEdges":
        """The edges of the users `rows`, and none for UNKNOWN."""
        starts, places = places_of(self.starts, rows.astype(np.int32, copy=False))
        columns = {name: getattr(self.edges, name).take(places) for name in self.edges.others}
        return UserEdges(Edges.in_runs(starts, columns), starts)

    def joined(self, later: "UserEdges") -> "UserEdges":
        """Each user's edges in both. Where both have an item, the `later` edge counts."""
        both = later.edges, self.edges

        def column(name: str) -> np.ndarray:
            parts = [getattr(edges, name) for edges in both]
            kind = next(part.dtype for part in parts if part is not None)
            filled = zip(parts, both, strict=True)
            return np.concatenate([np.ones(len(e), kind) if p is None else p for p, e in filled])

        edges = Edges(**{name: column(name) for name in {*both[0].names, *both[1].names}})
        edges = edges[np.lexsort((edges.items, edges.users))]
        edges = edges[~edges.repeats()]
        return UserEdges(edges, arrays.offsets(edges.users, len(self)))
