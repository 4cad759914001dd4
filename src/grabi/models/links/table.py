"""A model's links, and their stored form. All ranks must call each method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.comm.route import all_to_all_tables
from grabi.config.links import Links
from grabi.data import ids
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import Edges
from grabi.data.sorting import sorted_edges
from grabi.data.sparse_rows import places_of
from grabi.native import arrays
from grabi.native.grouping import rows_of
from grabi.storage.folder import FolderReader, FolderWriter, parsed

NAME = "links"


@dataclass(frozen=True, eq=False)
class LinkTable:
    """The links from the items that this rank owns, as a CSR matrix with sorted rows."""

    options: Links
    items: Directory
    starts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, options: Links, items: Directory, *links: np.ndarray) -> "LinkTable":
        """Make it from the source, the target and the weight of links that any rank may give."""
        route, rows = items.visit(links[0])
        edges = Edges(rows.astype(np.int32), route.send(links[1]), route.send(links[2]))
        edges = sorted_edges([edges], len(items.ids), len(items))
        return cls(options, items, edges.starts("users", len(items.ids)), edges.items, edges.floats)

    def rows_of(self, sources: np.ndarray) -> tuple[np.ndarray, "LinkTable"]:
        """A table that has the links of these items, and the row of each in it."""
        if self.items.group.size == 1:
            return sources, self
        rows = sources.copy()
        route, asked = self.items.visit(arrays.distinct(rows, len(self.items)))
        bounds, places = places_of(self.starts, asked.astype(np.int32))
        starts = np.append(0, route.reply(np.diff(bounds)).cumsum())
        # The numbers were sorted, so each rank's rows are one stretch of the table.
        sends, receives = (
            np.diff(ends[np.cumsum([0, *counts])]).tolist()
            for ends, counts in ((bounds, route.receives), (starts, route.sends))
        )
        targets, weights = (
            self.items.group.all_to_all_array(column[places], sends, receives)
            for column in (self.targets, self.weights)
        )
        return rows, replace(self, starts=starts, targets=targets, weights=weights)

    def within(self, items: Directory) -> "LinkTable":
        """The same links for another directory of items. Those of items that it lacks are lost."""
        numbers = items.find(self.items.ids)
        ends = numbers[rows_of(self.starts)], self.items.fetch(numbers, self.targets)
        kept = (ends[0] != UNKNOWN) & (ends[1] != UNKNOWN)
        return self.of(self.options, items, ends[0][kept], ends[1][kept], self.weights[kept])

    def gathered(self, items: Directory) -> "LinkTable":
        """All ranks' links on every rank, whose directory of all items is `items`."""
        sources, world = rows_of(self.starts) + self.items.first, self.items.group
        mine = pa.table([sources, self.targets, self.weights], ["source", "target", "weight"])
        table = pa.concat_tables([mine[:0], *all_to_all_tables(world, [mine] * world.size)])
        return self.of(self.options, items, *(column.to_numpy().copy() for column in table.columns))

    def save(self, folder: FolderWriter) -> None:
        rows = LinkRows(self)
        folder.table(NAME, len(self.targets), 4 + 2 * self.items.id_bytes, rows)

    @classmethod
    def load(cls, folder: FolderReader, options: dict[str, Any], items: Directory) -> "LinkTable":
        nothing = pa.table(dict.fromkeys(("item", "next", "weight"), pa.nulls(0, pa.int64())))
        parts = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))]
        for table in parsed(folder.parts(NAME), items.group):
            table = table or nothing
            weights = ids.to_numpy(table["weight"]).astype(np.float32)
            parts.append((items.find_any(table["item"]), items.find_any(table["next"]), weights))
        sources, targets, weights = map(np.concatenate, zip(*parts, strict=True))
        with items.group.sharing_errors():
            known = UNKNOWN not in (sources.min(initial=0), targets.min(initial=0))
            require(known, "The model is damaged: it links an item that it has no vector for.")
        return cls.of(Links(**options), items, sources, targets, weights)


class LinkRows:
    """This rank's links by the user's own ids."""

    def __init__(self, links: LinkTable) -> None:
        self.links, self.places = links, links.targets.copy()
        self.target_ids = links.items.fetch_typed_ids(
            arrays.distinct(self.places, len(links.items))
        )

    def __call__(self, span: slice) -> pa.Table:
        links = self.links
        sources = links.items.typed_ids.take(rows_of(links.starts, span))
        targets = self.target_ids.take(self.places[span])
        return pa.table({"item": sources, "next": targets, "weight": links.weights[span]})
