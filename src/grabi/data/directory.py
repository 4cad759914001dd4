"""A distributed dictionary that maps one side's ids to consecutive *numbers*.

Vertices are numbered in the order of their *keys* (hashes of their ids), and each rank *owns* one
range of keys. So a vertex's number depends on neither the number of ranks nor the order of the
files.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.base.once import once
from grabi.comm import Group
from grabi.comm.route import Route
from grabi.data.hashing import keys_of
from grabi.data.ids import (
    UNTYPED,
    Column,
    Ids,
    as_text,
    buffers,
    distinct_text,
    encoded,
    from_numpy,
    take_text,
    to_numpy,
    types_that_keep,
)
from grabi.data.spellings import NUMBER, matching, plain_forms
from grabi.native import threads
from grabi.native.jit import inline, jit, kernel

MAX_VERTICES = 2**31 - 2
UNKNOWN = -1
_SPARSEST = 8  # the integers in the range of the ids, for each id, up to which a table pays


def owners_of(keys: np.ndarray, ranks: int) -> np.ndarray:
    """Return the rank that owns each key."""
    return (((keys >> np.uint64(32)) * np.uint64(ranks)) >> np.uint64(32)).astype(np.int32)


def route_to_owners(group: Group, ids: pa.LargeStringArray) -> Route:
    alone = group.size == 1
    return Route(
        group, np.zeros(len(ids), np.int32) if alone else owners_of(keys_of(ids), group.size)
    )


@dataclass(eq=False)
class Directory:
    """This rank's part of the dictionary: the ids and keys of the vertices that it owns.

    A *table* of the directory is an array with a row per owned vertex, in the order of `ids`.
    Methods that look up ids or numbers are collective, unless they say otherwise: all ranks must
    call them.
    """

    group: Group
    ids: pa.LargeStringArray
    keys: np.ndarray
    id_type: str

    def __post_init__(self) -> None:
        self.starts = np.array([0, *accumulate(self.group.all_gather(len(self.ids)))])
        self.first = int(self.starts[self.group.rank])
        require(len(self) <= MAX_VERTICES, f"A side may have at most {MAX_VERTICES:,} ids.")

    def __len__(self) -> int:
        return int(self.starts[-1])

    @classmethod
    def of(
        cls, group: Group, ids: pa.LargeStringArray, id_type: str
    ) -> tuple["Directory", np.ndarray]:
        """Build the directory of all ranks' `ids`. Return it, and the numbers of this rank's."""
        route = route_to_owners(group, ids)
        owned, codes = distinct_text(route.send_text(ids))
        keys = keys_of(owned)
        order = np.argsort(keys)
        if len(order) > 1 and (np.diff(keys[order]) == 0).any():
            # Ids whose keys collide are ordered by their text.
            by_text = pc.sort_indices(owned).to_numpy().astype(np.int64)
            order = by_text[np.argsort(keys[by_text], kind="stable")]
        if id_type == UNTYPED:
            candidates = group.all_gather(types_that_keep(owned))
            id_type = next(
                kind for kind in candidates[0] if all(kind in allowed for allowed in candidates)
            )

        owned = owned.take(from_numpy(order)) if len(order) > 1 else owned
        directory = cls(group, owned, keys[order], id_type)
        numbers = np.empty(len(order), np.int32)
        numbers[order] = directory.owned
        return directory, route.reply(numbers[codes])

    @property
    def owned(self) -> np.ndarray:
        """The numbers of this rank's vertices."""
        return np.arange(self.first, self.first + len(self.ids), dtype=np.int32)

    @once
    def text_order(self) -> np.ndarray:
        """The position of each owned id among all ids, sorted as text. All ranks must read it."""
        group, order = self.group, to_numpy(pc.sort_indices(self.ids))
        mine, positions = self.ids.take(from_numpy(order)), np.arange(len(order), dtype=np.int32)
        for step in range(1, group.size):  # count the smaller ids of each other rank in turn
            route = Route(group, np.full(len(mine), (group.rank + step) % group.size, np.int32))
            merged = pc.sort_indices(pa.concat_arrays([mine, route.send_text(mine)])).to_numpy()
            positions += np.flatnonzero(merged < len(mine)) - np.arange(len(mine))
        table = np.empty_like(positions)
        table[order] = positions
        return table

    def typed(self, ids: pa.LargeStringArray) -> pa.Array:
        """Cast ids from text to the type in which the user gave them."""
        return ids if self.id_type == "string" and ids.nbytes >= 2**31 else ids.cast(self.id_type)

    @once
    def id_bytes(self) -> int:
        """The mean size of an id in bytes. All ranks must read it."""
        return self.group.all_sum(self.ids.nbytes) // max(1, len(self))

    @once
    def typed_ids(self) -> pa.Array:
        return self.typed(self.ids)

    @once
    def _integers(self) -> np.ndarray:
        return to_numpy(self.typed_ids)

    def ids_at(self, rows: np.ndarray) -> pa.Array:
        """Return the ids of this rank's `rows`, in the user's type. It does not communicate."""
        if self.id_type == "string":
            return take_text(*self._text, rows)
        return from_numpy(self._integers.take(rows))

    @once
    def _text(self) -> tuple[np.ndarray, np.ndarray]:
        return buffers(self.ids)

    @once
    def _by_integer(self) -> tuple[int, np.ndarray] | None:
        """The lowest id, and the row of each integer from there, if the ids are dense integers."""
        if self.id_type != "int64" or not len(self.ids):
            return None
        low, high = int(self._integers.min()), int(self._integers.max())
        if high - low > _SPARSEST * len(self.ids):
            return None
        rows = np.full(high - low + 1, UNKNOWN, np.int32)
        rows[self._integers - low] = np.arange(len(self.ids))
        return low, rows

    def fetch_typed_ids(self, numbers: np.ndarray) -> pa.Array:
        """Return the ids of `numbers`, in the user's type. A number may occur many times."""
        if self.group.size == 1:
            return self.ids_at(numbers)
        distinct, inverse = np.unique(numbers, return_inverse=True)
        return self.typed(self.fetch_ids(distinct)).take(from_numpy(inverse))

    def find(self, ids: Ids) -> np.ndarray:
        """Return the number of each id, however it is spelled, or UNKNOWN."""
        numbers = self._find_exactly(ids)
        if found := self._find_respelled(ids, numbers):
            places, _, respelled = found
            numbers[places] = respelled
        return numbers

    def spelled(self, ids: Ids) -> Ids:
        """Return the ids as this directory spells them.

        An unknown id keeps its spelling, unless it and all the known ones are numbers.
        """
        if self.group.size == 1 and self._are_integers(ids):
            return ids
        found = self._find_respelled(ids, self._find_exactly(ids))
        if not found:
            return ids
        (places, plain, numbers), text = found, as_text(ids)
        known = numbers != UNKNOWN
        order = np.arange(len(text))
        if self.has_only_numbers:
            order[places] = len(text) + np.arange(len(places))
        order[places[known]] = len(text) + len(places) + np.arange(known.sum())
        return pa.concat_arrays([text, plain, self.fetch_ids(numbers[known])]).take(
            from_numpy(order)
        )

    @once
    def has_only_numbers(self) -> bool:
        """Whether every id is a number. All ranks must read it."""
        is_text = self.id_type == "string"
        return not (is_text and self.group.all_sum(matching(self.ids, NUMBER).false_count))

    def _are_integers(self, ids: Ids) -> bool:
        return isinstance(ids, np.ndarray) and self.id_type != "string"

    def _find_respelled(
        self, ids: Ids, numbers: np.ndarray
    ) -> tuple[np.ndarray, pa.LargeStringArray, np.ndarray] | None:
        """Look up the ids whose `numbers` are UNKNOWN by their plain forms.

        Return their places, plain forms and numbers, or None if that could find nothing new.
        """
        group = self.group
        if group.size == 1 and self._are_integers(ids):
            return None
        places = np.flatnonzero(numbers == UNKNOWN)
        if not group.all_sum(len(places)):
            return None
        unknown = as_text(ids).take(from_numpy(places))
        plain = plain_forms(unknown, self.has_only_numbers)
        if not (self._by_plain_form or group.all_sum(int(not plain.equals(unknown)))):
            return None
        found = self._find_exactly(plain)
        if self._by_plain_form:
            forms, table = self._by_plain_form
            among_forms = forms._find_exactly(plain)
            chosen = (found == UNKNOWN) & (among_forms != UNKNOWN)
            found[chosen] = forms.fetch(table, among_forms[chosen])
        return places, plain, found

    @once
    def _by_plain_form(self) -> tuple["Directory", np.ndarray] | None:
        """The plain forms of the ids that have another, and a table of those ids' numbers."""
        if self.id_type != "string":
            return None
        plain = plain_forms(self.ids, self.has_only_numbers)
        differs = pc.not_equal(plain, self.ids)
        if not self.group.all_sum(differs.true_count):
            return None
        forms, numbers = Directory.of(self.group, plain.filter(differs), "string")
        route, rows = forms.visit(numbers)
        table = np.full(len(forms.ids), MAX_VERTICES, np.int32)
        np.minimum.at(table, rows, route.send(self.owned[to_numpy(differs)]))
        return forms, table

    def _find_exactly(self, ids: Ids) -> np.ndarray:
        if self.group.size == 1:
            return self.rows_of(ids)
        ids = as_text(ids)
        route = route_to_owners(self.group, ids)
        rows = self.rows_of(route.send_text(ids))
        return route.reply(np.where(rows == UNKNOWN, UNKNOWN, rows + self.first).astype(np.int32))

    def find_any(self, column: Column) -> np.ndarray:
        """Run `find` on ids of any type."""
        if self.group.size == 1 and column.type == pa.int64() and self._by_integer:
            return self.rows_of(to_numpy(column))
        text, indices = encoded(column)
        return self.find(text) if indices is None else self.find(text)[indices]

    def rows_of(self, ids: Ids) -> np.ndarray:
        """Return each id's row among this rank's own ids, or UNKNOWN.

        The ids must be `spelled` as the directory has them. It does not communicate.
        """
        if isinstance(ids, np.ndarray):
            if self._by_integer:
                return _look_up(*self._by_integer, ids)
            ids = as_text(ids)
        rows, (offsets, text), table = np.empty(len(ids), np.int32), buffers(ids), self._text

        keys = keys_of(ids)

        def find(span: slice) -> None:
            bounds = offsets[span.start : span.stop + 1]
            _find_rows(self.keys, *table, keys[span], bounds, text, rows[span])

        threads.each(find, threads.spans(len(ids)))
        return rows

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        """Return the rank that owns each number. It does not communicate."""
        return (np.searchsorted(self.starts, numbers, "right") - 1).astype(np.int32)

    def visit(self, numbers: np.ndarray) -> tuple[Route, np.ndarray]:
        """Send `numbers` to their owners. Return the route, and the rows of those that arrive."""
        route = Route(self.group, self.owners(numbers))
        return route, route.send(numbers) - self.first

    def fetch(self, table: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the rows of `table` for `numbers`, from whichever ranks own them."""
        route, rows = self.visit(numbers)
        return route.reply(table[rows])

    def fetch_ids(self, numbers: np.ndarray) -> pa.LargeStringArray:
        route, rows = self.visit(numbers)
        return route.reply_text(self.ids.take(from_numpy(rows)))

    def add_up(self, numbers: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Sum all ranks' `counts` by vertex, and return the table of the sums."""
        route, rows = self.visit(numbers)
        return np.bincount(rows, route.send(counts), len(self.ids)).astype(counts.dtype)

    def only(self, numbers: np.ndarray) -> tuple["Directory", np.ndarray]:
        """Keep the vertices in any rank's `numbers`. Return their directory and new numbers."""
        route, rows = self.visit(numbers)
        kept = np.zeros(len(self.ids), bool)
        kept[rows] = True
        smaller = Directory(self.group, self.ids.filter(kept), self.keys[kept], self.id_type)
        return smaller, route.reply((smaller.first + np.cumsum(kept)[rows] - 1).astype(np.int32))


@jit
def _look_up(low: int, table: np.ndarray, integers: np.ndarray) -> np.ndarray:
    rows = np.empty(len(integers), np.int32)
    for place, integer in enumerate(integers):
        rows[place] = table[integer - low] if low <= integer <= low + (len(table) - 1) else UNKNOWN
    return rows


@inline
def _first_at_least(keys: np.ndarray, key: np.uint64) -> int:
    """Find a key's place. Hashes are evenly spread, so interpolation comes very near to it."""
    last = len(keys) - 1
    density, guess = last / max(1.0, float(keys[last] - keys[0])), 0
    for _ in range(3):
        guess = int(min(max(guess + (float(key) - float(keys[guess])) * density, 0), last))
    low, high, step = guess, guess + 1, 2
    while (low > 0 and keys[low - 1] >= key) or (high <= last and keys[high] < key):
        low, high, step = max(low - step, 0), min(high + step, last + 1), 2 * step
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low


@kernel
def _find_rows(
    keys: np.ndarray,
    known_offsets: np.ndarray,
    known: np.ndarray,
    wanted: np.ndarray,
    offsets: np.ndarray,
    text: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill in each id's row among the known ones, or UNKNOWN."""
    for query in range(len(rows)):
        start, length = offsets[query], offsets[query + 1] - offsets[query]
        key, rows[query] = wanted[query], UNKNOWN
        row = _first_at_least(keys, key) if len(keys) else 0
        while row < len(keys) and keys[row] == key:  # ids may share a key
            same = known_offsets[row + 1] - known_offsets[row] == length
            for byte in range(length if same else 0):
                same &= known[np.uint64(known_offsets[row] + byte)] == text[np.uint64(start + byte)]
            if same:
                rows[query] = row
            row += 1
