"""Edges as parallel arrays."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from grabi.native import arrays, threads

SIDES = ("users", "items")


def other(side: str) -> str:
    return SIDES[side == "users"]


@dataclass(eq=False)
class Edges:
    """`users` and `items` are int32 rows of a vertex table. Clicks have no `values`."""

    users: np.ndarray
    items: np.ndarray
    values: np.ndarray | None = None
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
