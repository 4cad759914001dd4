"""A graph's edges as a table in a stored folder, by the user's own ids."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.data import ids, ingest
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import SIDES, STORED, Edges
from grabi.data.graph import Graph
from grabi.storage.folder import FolderReader, FolderWriter


class EdgeRows:
    """A graph's edges by the user's own ids."""

    def __init__(self, graph: Graph) -> None:
        self.edges = graph.edges
        self.ids = [
            graph.side(side).directory.typed(graph.side(side).fetch_ids()) for side in SIDES
        ]
        self.row_bytes = 4 + sum(ids.nbytes // max(1, len(ids)) for ids in self.ids)

    def __call__(self, selection: Any) -> pa.Table:
        edges = self.edges[selection]
        table = pa.table(
            {"user": self.ids[0].take(edges.users), "item": self.ids[1].take(edges.items)}
        )
        for role in edges.stored:
            table = table.append_column(
                role, [getattr(edges, f"{role}s").astype(STORED[role], copy=False)]
            )
        return table


def schema_of(graph: Graph) -> dict[str, Any]:
    """What a manifest says of a table of edges."""
    return {
        "has_values": graph.edges.values is not None,
        "columns": graph.edges.stored,
        "id_types": [graph.side(side).directory.id_type for side in SIDES],
    }


def columns_in(schema: dict[str, Any]) -> list[str]:
    return schema.get("columns", ["value"] * schema["has_values"])  # version 1 knew only values


def write_edges(folder: FolderWriter, name: str, graph: Graph) -> None:
    pairs = EdgeRows(graph)
    folder.table(name, len(graph.edges), pairs.row_bytes, pairs)


def read_edges(
    folder: FolderReader, name: str, schema: dict[str, Any], all_parts: bool = False
) -> Graph:
    """A graph with directories of its own."""
    tables = folder.table(name, all_parts)
    return ingest.number(tables, columns_in(schema), schema["id_types"], folder.world)[0]


def known_edges(
    tables: Iterable[pa.Table | None], users: Directory, items: Directory, columns: list[str]
) -> Graph:
    """A graph of vertices that have their numbers already. Every rank gives as many tables."""
    nothing = ids.from_numpy(np.empty(0, np.int64))
    ends: tuple[list[np.ndarray], ...] = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
    extras: dict[str, list[np.ndarray]] = {role: [np.empty(0, STORED[role])] for role in columns}
    for table in tables:
        for found, directory, role in zip(ends, (users, items), ("user", "item"), strict=True):
            found.append(directory.find_any(table[role] if table else nothing))
        for role, parts in extras.items() if table else ():
            parts.append(ids.to_numpy(table[role]))  # type: ignore[index]
    joined = {f"{role}s": np.concatenate(parts) for role, parts in extras.items()}
    edges = Edges(np.concatenate(ends[0]), np.concatenate(ends[1]), **joined)
    with users.group.sharing_errors():
        unknown = min(edges.users.min(initial=0), edges.items.min(initial=0)) == UNKNOWN
        require(not unknown, "The model is damaged: it has seen an id that it has no vector for.")
    return Graph.of(users, items, edges)
