"""Edges as parallel arrays."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from grabi.native import arrays, threads

SIDES = ("users", "items")
STORED = {"value": np.float32, "weight": np.float32, "target": np.bool_, "recent": np.bool_}


def other(side: str) -> str:
    return SIDES[side == "users"]


@dataclass(eq=False)
class Edges:
    """`users` and `items` are int32 rows of a vertex table. Clicks have no `values`."""

    users: np.ndarray
    items: np.ndarray
    values: np.ndarray | None = None
    #: How much each edge counts, if not all count alike.
    weights: np.ndarray | None = None
    #: Which edges count as hits and as seen, if not all do.
    targets: np.ndarray | None = None
    #: Which edges are among the latest, if the log was read with its times.
    recents: np.ndarray | None = None
    #: In the whole steps of a `Timeline`.
    times: np.ndarray | None = None
    #: Where each edge was read, from 0 to 1 across the ranks' input. Kept only on request.
    origins: np.ndarray | None = None
    #: Which edges are for validation, if they are to be cut together with the others.
    held: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.users)

    def __getitem__(self, selection: np.ndarray | slice) -> "Edges":
        if isinstance(selection, slice):
            return self.map(lambda column: column[selection])
        picked = threads.each(lambda name: getattr(self, name)[selection], self.names)
        return Edges(**dict(zip(self.names, picked, strict=True)))

    @property
    def names(self) -> list[str]:
        return [spec.name for spec in fields(self) if getattr(self, spec.name) is not None]

    @property
    def stored(self) -> list[str]:
        """The columns that a table of these edges has, beside the ids."""
        return [role for role in STORED if getattr(self, f"{role}s") is not None]

    def amounts(self) -> np.ndarray:
        """Each edge's value times its weight."""
        values = np.ones(len(self), np.float32) if self.values is None else self.values
        return values if self.weights is None else values * self.weights

    def repeats(self) -> np.ndarray:
        """Which of the sorted edges join the same pair as the one before."""
        repeats = np.zeros(len(self), bool)
        np.equal(self.items[1:], self.items[:-1], out=repeats[1:])
        repeats[1:] &= self.users[1:] == self.users[:-1]
        return repeats

    def ends(self, side: str) -> np.ndarray:
        return self.users if side == "users" else self.items

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Edges":
        return Edges(**{name: function(getattr(self, name)) for name in self.names})

    def sort(self, users: int, items: int) -> None:
        """Order by user, then item. Columns are replaced one by one, to spare memory."""
        self.group_by("items", items)
        self.group_by("users", users)

    def group_by(self, side: str, count: int) -> np.ndarray:
        """Order stably by one side, and return where each vertex's edges start."""
        starts = arrays.offsets(self.ends(side), count)

        def regroup(name: str) -> None:
            setattr(self, name, arrays.grouped(getattr(self, name), self.ends(side), starts))

        threads.each(regroup, [name for name in self.names if name != side])
        delattr(self, side)
        setattr(self, side, np.repeat(np.arange(count, dtype=np.int32), np.diff(starts)))
        return starts
