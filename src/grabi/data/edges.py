"""Edges as parallel arrays."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import numpy as np

from grabi.native import arrays
from grabi.native.grouping import compressed, kept_starts, rows_of

SIDES = ("users", "items")
_BLOCK = 1 << 20
STORED = {
    "value": np.float32,
    "weight": np.float32,
    "target": np.bool_,
    "recent": np.bool_,
    "time": np.float64,
    "count": np.int32,
}


def other(side: str) -> str:
    return SIDES[side == "users"]


class _UsersColumn:
    """Makes the column `users` of edges that came in runs, when it is first read."""

    def __get__(self, edges: "Edges | None", kind: type | None = None) -> np.ndarray:
        if edges is None:  # tells `dataclass` that the field has no default
            raise AttributeError("users")
        users = vars(edges)["users"] = rows_of(vars(edges)["_starts"])
        return users


@dataclass(eq=False)
class Edges:
    """`users` and `items` are int32 rows of a vertex table. Clicks have no `values`."""

    users: np.ndarray = _UsersColumn()  # type: ignore[assignment]
    items: np.ndarray  # type: ignore[misc]
    #: float32, or in a large log a narrower type that holds every value exactly.
    values: np.ndarray | None = None
    #: How much each edge counts, if not all count alike.
    weights: np.ndarray | None = None
    #: Which edges count as hits and as seen, if not all do.
    targets: np.ndarray | None = None
    #: Which edges are among the latest, if the log was read with its times.
    recents: np.ndarray | None = None
    #: For rows, the int64 steps of a `Timeline`. For an edge, the seconds of its latest row.
    times: np.ndarray | None = None
    #: Of how many rows each value is the mean, if some is of several and there are no weights.
    counts: np.ndarray | None = None
    #: Where each edge was read, from 0 to 1 across the ranks' input. Kept only on request.
    origins: np.ndarray | None = None

    @classmethod
    def in_runs(cls, starts: np.ndarray, columns: dict[str, np.ndarray]) -> "Edges":
        """Edges that are grouped by user. Their column `users` is made only if it is asked for."""
        edges = cls(starts, **columns)
        vars(edges)["_starts"] = vars(edges).pop("users")
        return edges

    @property
    def runs(self) -> np.ndarray | None:
        """Where each user's edges start, for as long as that stands for the column `users`."""
        return None if "users" in vars(self) else vars(self)["_starts"]

    def with_columns(self, **columns: np.ndarray | None) -> "Edges":
        """The same edges, with some columns replaced or dropped. The others are shared."""
        edges = copy.copy(self)
        vars(edges).update(columns)
        return edges

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, selection: np.ndarray | slice) -> "Edges":
        if isinstance(selection, slice):
            users = self.users[selection] if self.runs is None else rows_of(self.runs, selection)
            return Edges(users, **{name: getattr(self, name)[selection] for name in self.others})
        if selection.dtype != bool:
            return self.map(lambda column: column[selection])
        part = copy.copy(self)
        part.keep(selection)
        return part

    def keep(self, kept: np.ndarray) -> None:
        """Drop the other edges. Columns are replaced one by one, to spare memory."""
        if self.runs is None:
            self.users = compressed(self.users, kept)
        else:
            vars(self)["_starts"] = kept_starts(self.runs, kept)
        for name in self.others:
            setattr(self, name, compressed(getattr(self, name), kept))

    def blocks(self, chosen: np.ndarray | None = None) -> Iterator["Edges"]:
        """All edges, or those of a mask, in pieces whose temporary arrays stay small."""
        for start in range(0, max(1, len(self)), _BLOCK):
            span = slice(start, start + _BLOCK)
            yield self[span] if chosen is None else self[span][chosen[span]]

    def starts(self, side: str, count: int) -> np.ndarray:
        """Where each vertex's edges start, if they are grouped by `side`."""
        known = self.runs if side == "users" else None
        return arrays.offsets(self.ends(side), count) if known is None else known

    @property
    def names(self) -> list[str]:
        return ["users", *self.others]

    @property
    def others(self) -> list[str]:
        """The columns beside `users`."""
        return [spec.name for spec in fields(self)[1:] if getattr(self, spec.name) is not None]

    @property
    def stored(self) -> list[str]:
        """The columns that a table of these edges has, beside the ids."""
        return [role for role in STORED if getattr(self, f"{role}s") is not None]

    @property
    def floats(self) -> np.ndarray:
        """The values as float32, with 1 for a click."""
        if self.values is None:
            return np.ones(len(self), np.float32)
        return self.values.astype(np.float32, copy=False)

    def amounts(self) -> np.ndarray:
        """Each edge's value times its weight."""
        return self.floats if self.weights is None else self.floats * self.weights

    def repeats(self) -> np.ndarray:
        """Which of the sorted edges join the same pair as the one before."""
        repeats = np.zeros(len(self), bool)
        np.equal(self.items[1:], self.items[:-1], out=repeats[1:])
        if self.runs is None:
            repeats[1:] &= self.users[1:] == self.users[:-1]
        else:
            repeats[self.runs[self.runs < len(self)]] = False
        return repeats

    def ends(self, side: str) -> np.ndarray:
        return self.users if side == "users" else self.items

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Edges":
        return Edges(**{name: function(getattr(self, name)) for name in self.names})
