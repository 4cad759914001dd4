"""The ids of one side, numbered and spread evenly over the ranks.

Vertices are numbered in the order of their keys, and each rank *owns* one range of keys. So a
vertex has the same number on any number of ranks, whatever the order of the files.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.base.once import once
from grabi.comm import Group
from grabi.comm.route import Route
from grabi.data.hashing import keys_of, text_key
from grabi.data.ids import (
    UNTYPED,
    Column,
    buffers,
    encoded,
    from_numpy,
    take,
    to_numpy,
    types_that_keep,
)
from grabi.native.jit import inline, kernel

MAX_VERTICES = 2**31 - 2
UNKNOWN = -1


def owners_of(keys: np.ndarray, ranks: int) -> np.ndarray:
    return (((keys >> np.uint64(32)) * np.uint64(ranks)) >> np.uint64(32)).astype(np.int32)


def route_to_owners(group: Group, ids: pa.LargeStringArray) -> Route:
    alone = group.size == 1
    return Route(
        group, np.zeros(len(ids), np.int32) if alone else owners_of(keys_of(ids), group.size)
    )


@dataclass(eq=False)
class Directory:
    """Methods that take ids or numbers are collective. A *table* has a row per owned vertex."""

    group: Group
    ids: pa.LargeStringArray
    keys: np.ndarray
    id_type: str

    def __post_init__(self) -> None:
        self.starts = np.cumsum([0, *self.group.all_gather(len(self.ids))])
        self.first = int(self.starts[self.group.rank])
        require(len(self) <= MAX_VERTICES, f"A side may have at most {MAX_VERTICES:,} ids.")

    def __len__(self) -> int:
        return int(self.starts[-1])

    @classmethod
    def of(
        cls, group: Group, ids: pa.LargeStringArray, id_type: str
    ) -> tuple["Directory", np.ndarray]:
        """The directory of all ranks' `ids`, and the numbers that this rank's `ids` have in it."""
        route = route_to_owners(group, ids)
        arrived = route.send_text(ids).dictionary_encode()
        owned, keys = arrived.dictionary, keys_of(arrived.dictionary)
        order = np.argsort(keys)
        if (
            len(order) > 1 and (np.diff(keys[order]) == 0).any()
        ):  # ids that share a key fall in text order
            by_text = pc.sort_indices(owned).to_numpy().astype(np.int64)
            order = by_text[np.argsort(keys[by_text], kind="stable")]
        if id_type == UNTYPED:
            votes = group.all_gather(types_that_keep(owned))
            id_type = next(kind for kind in votes[0] if all(kind in vote for vote in votes))

        owned = owned.take(from_numpy(order)) if len(order) > 1 else owned
        directory = cls(group, owned, keys[order], id_type)
        numbers = np.empty(len(order), np.int32)
        numbers[order] = directory.owned
        return directory, route.reply(numbers[to_numpy(arrived.indices)])

    @property
    def owned(self) -> np.ndarray:
        """The numbers of this rank's vertices."""
        return np.arange(self.first, self.first + len(self.ids), dtype=np.int32)

    @once
    def text_order(self) -> np.ndarray:
        """Collective. The table of each id's place among all ids, in the order of their text."""
        group, order = self.group, to_numpy(pc.sort_indices(self.ids))
        mine, places = self.ids.take(from_numpy(order)), np.arange(len(order), dtype=np.int32)
        for step in range(1, group.size):  # count the smaller ids of each other rank in turn
            route = Route(group, np.full(len(mine), (group.rank + step) % group.size, np.int32))
            merged = pc.sort_indices(pa.concat_arrays([mine, route.send_text(mine)])).to_numpy()
            places += np.flatnonzero(merged < len(mine)) - np.arange(len(mine))
        table = np.empty_like(places)
        table[order] = places
        return table

    def typed(self, ids: pa.LargeStringArray) -> pa.Array:
        """Ids in the type that the user gave."""
        return ids if self.id_type == "string" and ids.nbytes >= 2**31 else ids.cast(self.id_type)

    @once
    def id_bytes(self) -> int:
        """Collective. The mean length of an id."""
        return self.group.all_sum(self.ids.nbytes) // max(1, len(self))

    @once
    def typed_ids(self) -> pa.Array:
        return self.typed(self.ids)

    @once
    def quick_ids(self) -> np.ndarray | pa.Array:
        """`typed_ids`, in the form that `ids.take` is fastest on."""
        return self.typed_ids if self.id_type == "string" else to_numpy(self.typed_ids)

    @once
    def _text(self) -> tuple[np.ndarray, np.ndarray]:
        return buffers(self.ids)

    def fetch_typed_ids(self, numbers: np.ndarray) -> pa.Array:
        """`fetch_ids`, in the user's type. A number may occur many times."""
        if self.group.size == 1:
            return take(self.quick_ids, numbers)
        distinct, places = np.unique(numbers, return_inverse=True)
        return self.typed(self.fetch_ids(distinct)).take(from_numpy(places))

    def find(self, ids: pa.LargeStringArray) -> np.ndarray:
        """The numbers of `ids`, or UNKNOWN."""
        if self.group.size == 1:
            return self.rows_of(ids)
        route = route_to_owners(self.group, ids)
        rows = self.rows_of(route.send_text(ids))
        return route.reply(np.where(rows == UNKNOWN, UNKNOWN, rows + self.first).astype(np.int32))

    def find_any(self, column: Column) -> np.ndarray:
        """`find` for ids of any type."""
        text, places = encoded(column)
        return self.find(text) if places is None else self.find(text)[places]

    def rows_of(self, ids: pa.LargeStringArray) -> np.ndarray:
        """Where `ids` stand among this rank's own, or UNKNOWN. Not collective."""
        keys = keys_of(ids)
        rows = np.empty(len(ids), np.int32)
        _find_rows(self.keys, *self._text, keys.argsort(), keys, *buffers(ids), rows)
        return rows

    def row_of(self, text: bytes) -> int:
        """`rows_of`, for one id in UTF-8."""
        return _find_row(self.keys, *self._text, np.frombuffer(text, np.uint8))

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.starts, numbers, "right") - 1).astype(np.int32)

    def visit(self, numbers: np.ndarray) -> tuple[Route, np.ndarray]:
        """The route to the owners of `numbers`, and the table rows that arrivals refer to."""
        route = Route(self.group, self.owners(numbers))
        return route, route.send(numbers) - self.first

    def fetch(self, table: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        route, rows = self.visit(numbers)
        return route.reply(table[rows])

    def fetch_ids(self, numbers: np.ndarray) -> pa.LargeStringArray:
        route, rows = self.visit(numbers)
        return route.reply_text(self.ids.take(from_numpy(rows)))

    def add_up(self, numbers: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The table of the sums of all ranks' `counts`."""
        route, rows = self.visit(numbers)
        return np.bincount(rows, route.send(counts), len(self.ids)).astype(np.int64)

    def only(self, numbers: np.ndarray) -> tuple["Directory", np.ndarray]:
        """The directory of the vertices that some rank names, and their new numbers."""
        route, rows = self.visit(numbers)
        kept = np.zeros(len(self.ids), bool)
        kept[rows] = True
        smaller = Directory(self.group, self.ids.filter(kept), self.keys[kept], self.id_type)
        return smaller, route.reply((smaller.first + np.cumsum(kept)[rows] - 1).astype(np.int32))


@inline
def _search(
    keys: np.ndarray, offsets: np.ndarray, known: np.ndarray, key: np.uint64, text: np.ndarray
) -> int:
    row, stop = 0, len(keys)
    while row < stop:
        middle = (row + stop) // 2
        row, stop = (middle + 1, stop) if keys[middle] < key else (row, middle)
    while row < len(keys) and keys[row] == key:  # ids may share a key
        same = offsets[row + 1] - offsets[row] == len(text)
        for byte in range(len(text) if same else 0):
            same &= known[offsets[row] + byte] == text[byte]
        if same:
            return row
        row += 1
    return UNKNOWN


@kernel
def _find_row(keys: np.ndarray, offsets: np.ndarray, known: np.ndarray, text: np.ndarray) -> int:
    return _search(keys, offsets, known, text_key(text, 0, len(text)), text)


@kernel
def _find_rows(
    known_keys: np.ndarray,
    known_offsets: np.ndarray,
    known: np.ndarray,
    order: np.ndarray,
    keys: np.ndarray,
    offsets: np.ndarray,
    text: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Searching in the `order` of the keys keeps the search's path in cache."""
    for asked in order:
        one = text[offsets[asked] : offsets[asked + 1]]
        rows[asked] = _search(known_keys, known_offsets, known, keys[asked], one)
