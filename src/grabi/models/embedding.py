"""One side of a model: a full row for each vertex, at the vertex's owner."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from grabi.comm import ALONE, Group
from grabi.comm.route import all_to_all_tables
from grabi.data import ids
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.ids import types_that_keep
from grabi.storage.folder import FolderReader, FolderWriter


class Rows(NamedTuple):
    """A vector and a bias for each of some vertices."""

    vectors: np.ndarray
    biases: np.ndarray


@dataclass
class Embedding:
    """`columns` has `degree`, `bias`, `vector` and perhaps more, for the vertices of this rank."""

    directory: Directory
    columns: dict[str, np.ndarray]

    @property
    def vectors(self) -> np.ndarray:
        return self.columns["vector"]

    @property
    def biases(self) -> np.ndarray:
        return self.columns["bias"]

    @property
    def degrees(self) -> np.ndarray:
        return self.columns["degree"]

    @property
    def likes(self) -> np.ndarray:
        """How many of each vertex's edges are no dislikes."""
        return self.columns.get("likes", self.degrees)

    @property
    def has_priors(self) -> bool:
        """Whether `prior_vector` and `prior_bias` hold what each vertex's features predict."""
        return "prior_vector" in self.columns

    def extended(self, ids: pa.LargeStringArray, columns: dict[str, np.ndarray]) -> "Embedding":
        """Add vertices, which any rank may give. The columns that they lack are 0."""
        kind, world = self.directory.id_type, self.directory.group
        if not all(world.all_gather(kind in types_that_keep(ids))):
            kind = "string"
        directory, numbers = Directory.of(world, pa.concat_arrays([self.directory.ids, ids]), kind)
        route, rows = directory.visit(numbers)
        tables = {}
        for name, table in self.columns.items():
            more = columns.get(name, np.zeros((len(ids), *table.shape[1:])))
            tables[name] = np.empty((len(directory.ids), *table.shape[1:]), table.dtype)
            tables[name][rows] = route.send(np.concatenate([table, more.astype(table.dtype)]))
        return Embedding(directory, tables)

    def at(self, rows: np.ndarray, *names: str) -> list[np.ndarray]:
        """Some columns of this rank's own `rows`. UNKNOWN ones get zeros."""
        known = rows != UNKNOWN
        if np.count_nonzero(known) == len(rows):
            return [self.columns[name].take(rows, 0) for name in names]
        columns = []
        for table in (self.columns[name] for name in names):
            columns.append(np.zeros((len(rows), *table.shape[1:]), table.dtype))
            columns[-1][known] = table[rows[known]]
        return columns

    def fetch(self, numbers: np.ndarray, *names: str) -> list[np.ndarray]:
        """Get some columns of the vertices `numbers` from their owners. UNKNOWN ones get zeros."""
        if self.directory.group.size == 1:
            return self.at(numbers, *names)
        known = np.flatnonzero(numbers != UNKNOWN)
        route, rows = self.directory.visit(numbers[known])
        columns = []
        for table in (self.columns[name] for name in names):
            columns.append(np.zeros((len(numbers), *table.shape[1:]), table.dtype))
            columns[-1][known] = route.reply(table[rows])
        return columns

    def gathered(self) -> "Embedding":
        """All ranks' rows on every rank."""
        world = self.directory.group
        return self.of(all_to_all_tables(world, [self.table()] * world.size), self.schema(), ALONE)

    def table(self, rows: slice = slice(None)) -> pa.Table:
        """This rank's vertices, as they are stored."""
        columns = {name: to_arrow(table[rows]) for name, table in self.columns.items()}
        return pa.table({"id": self.directory.typed_ids[rows], **columns})

    def save(self, folder: FolderWriter, name: str) -> None:
        """Write the table. If every rank has all of it, rank 0 alone writes.

        It communicates only through `folder`, as training goes on while a checkpoint is written.
        """
        texts = self.directory.ids
        copied = self.directory.group.size < folder.world.size and folder.world.rank > 0
        row_bytes = texts.nbytes // max(1, len(texts)) + sum(
            table.itemsize * int(np.prod(table.shape[1:])) for table in self.columns.values()
        )
        folder.table(name, 0 if copied else len(texts), row_bytes, self.table)

    def schema(self) -> dict:
        columns = {
            name: [table.dtype.name, *table.shape[1:]] for name, table in self.columns.items()
        }
        return {"count": len(self.directory), "id_type": self.directory.id_type, "columns": columns}

    @classmethod
    def load(
        cls, folder: FolderReader, name: str, schema: dict, whole: bool = False
    ) -> "Embedding":
        """Read a stored table. With `whole`, every rank gets all of it."""
        batches = [batch for part in folder.table(name, whole) for batch in part.to_batches()]
        return cls.of(batches, schema, ALONE if whole else folder.world)

    @classmethod
    def of(cls, parts: list[pa.Table | pa.RecordBatch], schema: dict, world: Group) -> "Embedding":
        """Make it from stored rows, whichever ranks have them. `parts` is emptied as it is used."""
        texts = [ids.as_text(part["id"]) for part in parts] or [pa.array([], pa.large_string())]
        directory, numbers = Directory.of(world, pa.concat_arrays(texts), schema["id_type"])
        columns = {
            name: np.empty((len(directory.ids), *shape), dtype)
            for name, (dtype, *shape) in schema["columns"].items()
        }
        for _ in world.blocks(len(parts), 1):
            part = parts.pop(0) if parts else []
            route, rows = directory.visit(numbers[: len(part)])
            numbers = numbers[len(part) :]
            for name, table in columns.items():
                table[rows] = route.send(_to_numpy(part[name], table) if len(part) else table[:0])
        return cls(directory, columns)


def to_arrow(table: np.ndarray) -> pa.Array:
    if table.ndim == 1:
        return pa.array(table)
    return pa.FixedSizeListArray.from_arrays(pa.array(table.reshape(-1)), table.shape[1])


def _to_numpy(column: pa.ChunkedArray, like: np.ndarray) -> np.ndarray:
    array = ids.contiguous(column)
    flat = ids.to_numpy(array.flatten() if like.ndim == 2 else array)
    return flat.astype(like.dtype, copy=False).reshape(len(array), *like.shape[1:])
