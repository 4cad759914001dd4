"""The titles of items, for results that people read."""

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.comm import ALONE, Group
from grabi.config.data import Data
from grabi.config.parts import Titled
from grabi.data import ids
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.readers.side_tables import read_titles


class Titles:
    """An optional table of items' titles, which rank 0 holds."""

    def __init__(self, keys: Titled, world: Group, data: Data | None = None) -> None:
        self.is_given = keys.titles is not None
        table = pa.schema(dict.fromkeys(("id", "title"), pa.large_string())).empty_table()
        with world.sharing_errors():
            if self.is_given and world.rank == 0:
                table = read_titles(keys.titles, data, keys.titles_id, keys.titles_column)
        self._items, numbers = Directory.of(ALONE, ids.as_text(table["id"]), "string")
        self._titles = table["title"].take(ids.from_numpy(np.unique(numbers, return_index=True)[1]))

    def require_some_of(self, items: Directory) -> None:
        """Refuse titles that are of none of a model's `items`. All ranks must call it."""
        if not self.is_given:
            return
        world, own = items.group, self._items.ids
        known = world.all_sum(int(np.count_nonzero(items.find(own) != UNKNOWN)))
        example = world.from_rank0(own[:1].to_pylist())
        require(
            known or not example,
            f"None of the ids in titles, such as {example!s:.100}, is an item of the model. "
            "Name the column of ids `item`, or pass titles_id.",
        )

    def joined(self, results: pa.Table) -> pa.Table:
        """Add the results' `title`. Other columns of items get `item_title` or `because_title`."""
        if not self.is_given:
            return results
        names = [name for name in ("similar", "item", "because") if name in results.column_names]
        for name in names:
            rows = self._items.find(ids.as_text(results[name]).fill_null(""))
            label = "title" if name == names[0] else f"{name}_title"
            titles = self._titles.take(pa.array(rows, mask=rows == UNKNOWN))
            results = results.append_column(label, titles)
        return results
