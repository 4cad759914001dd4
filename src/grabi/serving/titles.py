"""The titles of items, for results that people read."""

import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.notices import logger
from grabi.comm import Group
from grabi.data import ids
from grabi.data.readers.catalogues import read_titles


class Titles:
    """An optional file of items' titles, which rank 0 holds."""

    def __init__(self, path: str | None, world: Group) -> None:
        with world.sharing_errors():
            self._table = read_titles(path) if path and world.rank == 0 else None

    def joined(self, results: pa.Table) -> pa.Table:
        if self._table is None:
            return results
        items = ids.as_text(results["similar" if "similar" in results.column_names else "item"])
        rows = pc.index_in(items, self._table["id"])
        if len(rows) and rows.null_count == len(rows):
            logger.warning("The titles file has none of these items, such as %r.", items[0].as_py())
        return results.append_column("title", self._table["title"].take(rows))
