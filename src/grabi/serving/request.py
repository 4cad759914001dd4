"""A request for lists, in the user's own ids, and how those ids become rows of a model."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.notices import notify
from grabi.data.directory import UNKNOWN, Directory, route_to_owners
from grabi.data.ids import Ids, as_text, from_numpy, listed, to_numpy, types_that_keep
from grabi.data.sparse_rows import SparseRows
from grabi.native import arrays
from grabi.native.jit import kernel
from grabi.serving.catalogue import Filter
from grabi.serving.history import History
from grabi.serving.rules import Rules


class Request(NamedTuple):
    """Any rank may give lists of ids. `ids=None` asks about every vertex of the `side`."""

    side: str
    ids: Ids | None
    k: int
    allow: Ids | None = None
    deny: Ids | None = None
    #: Users and items, side by side, that may not be paired.
    denied_pairs: tuple[Ids, Ids] | None = None
    history: History | None = None
    keep_seen: bool = False
    flag_fallback: bool = False
    because: int | None = None
    together: bool = False
    rules: Rules | None = None


class Subjects(NamedTuple):
    """The vertices that this rank answers for, as `rows` of a `directory`, or UNKNOWN."""

    directory: Directory
    rows: np.ndarray
    #: Their ids as they go into the results, if the directory cannot give those.
    ids: pa.Array | None = None

    @classmethod
    def of(cls, directory: Directory, ids: Ids | None, id_type: str) -> "Subjects":
        """Send the ids to their owners. All ranks must call it.

        Results give the ids as `id_type`, or as text if the cast would alter an unknown id.
        """
        if ids is None:
            if len(directory.ids) == 1:  # such as a visitor
                return cls(directory, np.zeros(1, np.int32))
            return cls(directory, to_numpy(pc.sort_indices(directory.typed_ids)).astype(np.int32))
        ids, rows = at_owners(directory, ids)
        if id_type == directory.id_type and not directory.group.all_sum(count_unknown(rows)):
            return cls(directory, rows)
        text = as_text(ids)
        survive = all(directory.group.all_gather(id_type in types_that_keep(text)))
        return cls(directory, rows, text.cast(id_type) if survive else text)

    def ids_at(self, places: np.ndarray) -> pa.Array:
        if self.ids is None:
            return self.directory.ids_at(self.rows.take(places))
        return self.ids.take(from_numpy(places))

    def rows_in(self, other: Directory) -> np.ndarray:
        """Their rows in another directory. Every directory gives an id the same owner."""
        return other.rows_of(listed(self.ids_at(np.arange(len(self.rows)))))

    @property
    def id_bytes(self) -> int:
        """The mean length of their ids on this rank."""
        ids = self.directory.ids if self.ids is None else self.ids
        return ids.get_total_buffer_size() // max(1, len(ids))


def at_owners(directory: Directory, ids: Ids) -> tuple[Ids, np.ndarray]:
    """Those of all ranks' `ids` that this rank would own, and their rows here or UNKNOWN."""
    if directory.group.size > 1:
        ids = as_text(directory.spelled(ids))
        ids = route_to_owners(directory.group, ids).send_text(ids)
    elif count_unknown(rows := directory.rows_of(ids)):
        ids = directory.spelled(ids)
    else:
        return ids, rows
    return ids, directory.rows_of(ids)


@kernel
def count_unknown(rows: np.ndarray) -> int:
    count = 0
    for row in rows:
        count += row == UNKNOWN
    return count


def filter_of(directory: Directory, allow: Ids | None, deny: Ids | None = None) -> Filter:
    """Turn lists of ids into rows of this rank's tables. All ranks must call it."""

    def rows_of(ids: Ids | None, key: str) -> np.ndarray | None:
        if ids is None:
            return None
        rows = at_owners(directory, ids)[1]
        if unknown := directory.group.all_sum(count_unknown(rows)):
            notify(directory.group, f"{unknown:,} of the ids in {key} are unknown.", warning=True)
        return arrays.distinct(rows[rows != UNKNOWN], len(directory.ids))

    return Filter(rows_of(allow, "allow"), rows_of(deny, "deny"))


def denied_partners(
    request: Request, subjects: Subjects, trained: Directory, partners: Directory
) -> SparseRows | None:
    """The vertex numbers that `denied_pairs` excludes for each query. All ranks must call it."""
    if not request.denied_pairs:
        return None
    mine, theirs = request.denied_pairs[:: 1 if request.side == "users" else -1]
    mine = subjects.directory.spelled(trained.spelled(mine))
    holders, numbers = Directory.of(partners.group, as_text(mine), "string")
    route, rows = holders.visit(numbers)
    barred = route.send(partners.find(theirs))
    known = barred != UNKNOWN
    lists = SparseRows.grouping(rows[known], barred[known], len(holders.ids))
    return lists.pick(subjects.rows_in(holders))
