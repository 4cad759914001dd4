"""A query, and the vectors and exclusions of those who ask it."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import other
from grabi.data.ids import as_text, from_numpy
from grabi.native import arrays
from grabi.serving.fold_in import fold_in
from grabi.serving.history import History
from grabi.serving.lists import Lists, Pasts
from grabi.serving.server import Askers, Server

Ids: TypeAlias = pa.LargeStringArray
Typed: TypeAlias = np.ndarray | pa.Array


@dataclass
class Query:
    """Lists of ids may be given on any of the ranks. `ids=None` asks about every vertex."""

    side: str
    ids: Ids | None
    k: int
    allow: Ids | None = None
    deny: Ids | None = None
    keep_seen: bool = False
    flag_fallback: bool = False
    #: Users and items, side by side, that may not be paired.
    denied_pairs: tuple[Ids, Ids] | None = None
    because: int | None = None
    together: bool = False


class Asking:
    """Who asks: vertices of the model, or of the history if there is one, in its `rows`."""

    def __init__(
        self, server: Server, query: Query, history: History | None, ids: Typed, rows: np.ndarray
    ) -> None:
        self.server, self.query, self.history, self.rows = server, query, history, rows
        #: With a history, the askers' rows in the model, if any of those is needed.
        self.trained: np.ndarray | None = None
        self.barred: Lists | None = None
        model = server.model
        world, users = model.world, model.users.directory
        looks_back = history and (history.adds or world.all_sum(np.count_nonzero(rows == UNKNOWN)))
        if looks_back or query.denied_pairs:
            text = as_text(from_numpy(ids) if isinstance(ids, np.ndarray) else ids)
        if looks_back:
            self.trained = users.rows_of(text)
        if query.denied_pairs:
            mine, theirs = query.denied_pairs[:: 1 if query.side == "users" else -1]
            holders, numbers = Directory.of(world, mine, "string")
            route, places = holders.visit(numbers)
            partners = route.send(model.side(other(query.side)).directory.find(theirs))
            places, partners = places[partners != UNKNOWN], partners[partners != UNKNOWN]
            starts = arrays.offsets(places, len(holders.ids))
            lists = Lists(starts, arrays.grouped(partners, places, starts))
            self.barred = lists.pick(holders.rows_of(text))

    def block(self, block: slice) -> tuple[Askers, Pasts | None]:
        """Collective. The askers, and their edges if anything needs those."""
        server, query, rows = self.server, self.query, self.rows[block]
        pasts: Pasts | None
        if self.history:
            askers, pasts = self._folded(self.history, block)
        else:
            askers = server.askers(query.side, rows, query.keep_seen)
            pasts = server.model.pairs.pasts.pick(rows) if query.because else None
        if self.barred:
            barred = self.barred.pick(np.arange(block.start, block.stop))
            askers = askers._replace(excluded=askers.excluded.joined(barred))
        return askers, pasts

    def _folded(self, history: History, block: slice) -> tuple[Askers, Pasts]:
        server, rows, keep_seen = self.server, self.rows[block], self.query.keep_seen
        pasts, absent = history.pasts.pick(rows), rows == UNKNOWN
        if self.trained is not None:
            trained = np.where(absent | history.adds, self.trained[block], UNKNOWN)
            pasts = server.model.pairs.pasts.pick(trained).joined(pasts)
        askers = fold_in(server, pasts)
        if self.trained is not None:
            absent |= history.adds & askers.cold  # features may be all that is known of a user
            kept = server.askers("users", trained[absent], keep_seen=True)
            for table, theirs in zip(askers[:3], kept[:3], strict=True):
                table[absent] = theirs
        if keep_seen:
            askers = askers._replace(excluded=Lists.empty(len(rows)))
        if server.counts_repeats(keep_seen):
            askers = askers._replace(own=pasts)
        return askers, pasts
