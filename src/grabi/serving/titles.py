"""The titles of items, for results that people read."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.notices import logger
from grabi.comm import Group
from grabi.data import ids
from grabi.data.readers.side_tables import read_titles


class Titles:
    """An optional table of items' titles, which rank 0 holds."""

    def __init__(self, source: Any, world: Group, encoding: str | None = None) -> None:
        with world.sharing_errors():
            wanted = source is not None and world.rank == 0
            self._table = read_titles(source, encoding) if wanted else None

    def joined(self, results: pa.Table) -> pa.Table:
        """Add the results' `title`. Other columns of items get `item_title` or `because_title`."""
        if self._table is None:
            return results
        names = [name for name in ("similar", "item", "because") if name in results.column_names]
        for name in names:
            items = ids.as_text(results[name])
            rows = pc.index_in(items, self._table["id"])
            if name == names[0] and len(rows) and rows.null_count == len(rows):
                logger.warning(
                    "The titles file has none of these items, such as %r.", items[0].as_py()
                )
            label = "title" if name == names[0] else f"{name}_title"
            results = results.append_column(label, self._table["title"].take(rows))
        return results
