"""Synthetic graphs, with values from a planted low-rank model."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from grabi.base.errors import require
from grabi.comm import Group
from grabi.config.synthetic import Synthetic
from grabi.data.generators import power_law, rmat
from grabi.data.generators.planted import rated
from grabi.native import threads
from grabi.storage.files import Location, explained
from grabi.storage.folder import is_shared, serialized
from grabi.storage.ownership import ResultKind

PART_EDGES = 1 << 21


def write_graph(options: Synthetic, seed: int, location: Location, world: Group) -> int:
    """Generate a graph as Parquet parts, and return its number of edges.

    All ranks must call it. The files do not depend on the number of ranks.
    """
    require(is_shared(location, world), "generate needs a folder that all ranks see.")
    parts: list[Callable[[], tuple[np.ndarray, np.ndarray]]]
    if options.kind == "rmat":
        parts = [
            partial(rmat.pairs, options.scale, part, seed)
            for part in rmat.parts(options.scale, PART_EDGES, seed)
        ]
    else:
        degrees = power_law.degrees(options.users, options.items, options.edges, options.skew)
        draw = partial(power_law.pairs, degrees, items=options.items, skew=options.skew, seed=seed)
        parts = [partial(draw, users) for users in power_law.parts(degrees, PART_EDGES)]

    def write(number: int) -> int:
        table: pa.Table = rated(*parts[number](), seed)
        if len(table):
            (location / f"part-{number:05}.parquet").write(serialized(table))
        return len(table)

    with world.sharing_errors():
        edges = sum(threads.each(write, range(world.rank, len(parts), world.size)))
    return world.all_sum(edges)


def _generated_parts(location: Location) -> list[str]:
    """List the files that `write_graph` wrote, known by their names, columns and encodings."""
    columns = rated(np.zeros(1, np.int32), np.zeros(1, np.int32), 0).column_names

    def is_generated(file: Location) -> bool:
        with explained(file), file.open() as stream:
            try:
                footer = pq.read_metadata(stream)
            except pa.ArrowInvalid:
                return False
        schema = footer.schema.to_arrow_schema()
        if schema.names != columns or schema.metadata or not footer.num_row_groups:
            return False
        # Other writers give a dictionary to all columns, or to none.
        has_dictionary = [footer.row_group(0).column(n).has_dictionary_page for n in range(3)]
        return has_dictionary == [False, True, False]

    names = [name for name in location.children() if re.fullmatch(r"part-\d{5}\.parquet", name)]
    return [name for name in names if is_generated(location / name)]


GENERATED_RESULT = ResultKind(_generated_parts)
