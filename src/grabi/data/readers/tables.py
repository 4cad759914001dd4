"""Input that already has typed columns: Parquet and Feather files, and frames in memory."""

import itertools
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers.base import BATCH_ROWS, Reader, Share
from grabi.data.readers.columns import Columns
from grabi.data.readers.inputs import InputFile
from grabi.native import threads

_SAMPLE_ROWS = 200
#: The position of some rows' first, and their columns in the order of a reader's roles.
Rows: TypeAlias = tuple[int, pa.Table | pa.RecordBatch]


class _Typed(Reader):
    def __init__(
        self, name: object, kind: str, sample: pa.Table, data: Data, keys: dict | None = None
    ) -> None:
        super().__init__(name, data, keys)
        names, self.schema = sample.column_names, sample.schema
        unnamed = names == [str(column) for column in range(len(names))]
        samples = [_printable(column) for column in sample.columns]
        self.take_columns(
            columns := Columns(self.name, None if unnamed else names, samples, data, keys)
        )
        self.roles = columns.positions
        user, item = (
            ids.type_of(sample.column(self.roles[role])) if role in self.roles else ids.UNTYPED
            for role in ("user", "item")
        )
        self.id_types = user, item
        self.description = f"{kind}, {columns}"

    def _converted(self, pieces: Iterable[Rows]) -> Iterator[pa.Table]:
        for first, rows in pieces:
            cells = dict(zip(self.roles, map(ids.ordinary, rows.columns), strict=True))
            yield self.batch(cells, lambda row: f"row {first + row + 1}")  # noqa: B023


class Parquet(_Typed):
    """Its parts are runs of row groups."""

    def __init__(self, file: InputFile, data: Data) -> None:
        self.file = file
        with file.random_access() as stream:
            table = pq.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 16)
            sample = (
                next(table.iter_batches(_SAMPLE_ROWS), None) or table.schema_arrow.empty_table()
            )
        super().__init__(file, "Parquet", sample, data, file.keys)

    def for_sibling(self, file: InputFile, head: bytes) -> Reader | None:
        if not head.startswith(b"PAR1") or file.keys.keys() != self.keys.keys():
            return None
        with file.random_access() as stream:
            if pq.ParquetFile(stream).schema_arrow != self.schema:
                return None
        twin = self.copy_for(file)
        twin.file = file
        return twin

    @classmethod
    def batches_of(cls, shares: Sequence[Share]) -> Iterator[pa.Table]:
        """Threads decode a run of row groups each, unless one is too large to hold."""
        runs = (run for r, part, parts in shares for run in cast(Parquet, r)._runs(part, parts))
        while some := list(itertools.islice(runs, threads.count())):
            whole = max(rows for rows, _ in some) <= 4 * BATCH_ROWS
            batches = [batches for _, batches in some]
            yield from itertools.chain(*(threads.each(list, batches) if whole else batches))

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        return self.batches_of([Share(self, part, parts)])

    def _runs(self, part: int, parts: int) -> Iterator[tuple[int, Iterator[pa.Table]]]:
        """How many rows each run of row groups has, and its batches."""
        with self.file.random_access() as stream:
            footer = pq.read_metadata(stream)
        starts = np.cumsum(
            [0, *(footer.row_group(n).num_rows for n in range(footer.num_row_groups))]
        )
        mine = _share(footer.num_row_groups, part, parts)
        # Each run opens the file again, and a packed one would be unpacked each time.
        places = starts // BATCH_ROWS if self.file.is_plain else np.zeros_like(starts)
        for _, run in itertools.groupby(mine, places.__getitem__):
            groups = list(run)
            first, stop = int(starts[groups[0]]), int(starts[groups[-1] + 1])
            yield stop - first, self._converted(self._decoded(footer, groups, first))

    def _decoded(self, footer: Any, groups: list[int], first: int) -> Iterator[Rows]:
        with self.file.random_access() as stream:
            file = pq.ParquetFile(stream, metadata=footer, pre_buffer=False, buffer_size=1 << 20)
            names = [file.schema_arrow.names[column] for column in self.roles.values()]
            for group in groups:
                for rows in file.iter_batches(BATCH_ROWS, [group], names, use_threads=False):
                    yield first, rows.select(names)
                    first += len(rows)


class Feather(_Typed):
    """One rank reads all of it."""

    def __init__(self, file: InputFile, data: Data) -> None:
        self.file = file
        with file.random_access() as stream:
            table = pa.ipc.open_file(stream)
            sample = table.get_batch(0) if table.num_record_batches else table.schema.empty_table()
        super().__init__(file, "Feather", sample.slice(0, _SAMPLE_ROWS), data, file.keys)

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        return self._converted(self._rows(part, parts))

    def _rows(self, part: int, parts: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        with self.file.random_access() as stream:
            table, first = pa.ipc.open_file(stream), 0
            for number in range(0 if part else table.num_record_batches):
                rows = table.get_batch(number).select([*self.roles.values()])
                yield first, rows
                first += len(rows)


class Frame(_Typed):
    """Its parts are runs of rows."""

    def __init__(self, table: pa.Table, data: Data, name: object = "the data") -> None:
        self.table = table
        super().__init__(name, "table", table.slice(0, _SAMPLE_ROWS), data)

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        return self._converted(self._rows(part, parts))

    def _rows(self, part: int, parts: int) -> Iterator[tuple[int, pa.Table]]:
        mine = _share(len(self.table), part, parts)
        table = self.table.select([*self.roles.values()])
        for first in mine[::BATCH_ROWS]:
            yield first, table.slice(first, min(BATCH_ROWS, mine.stop - first))


def saved_matrix(file: InputFile, data: Data) -> Frame:
    """What `scipy.sparse.save_npz` wrote."""
    import scipy.sparse

    with file.random_access() as stream:
        try:
            return Frame(as_table(scipy.sparse.load_npz(stream)), data, file)
        except (ValueError, KeyError, NotImplementedError, zipfile.BadZipFile) as error:
            raise GrabiError(f"{file} is not a SciPy sparse matrix: {error}") from None


def as_table(data: Any) -> pa.Table:
    """A pandas or Polars frame, an Arrow table, a dict of columns or a SciPy sparse matrix."""
    if isinstance(data, pa.Table):
        return data
    if hasattr(data, "tocoo"):
        matrix = data.tocoo(copy=True)
        if not getattr(data, "has_canonical_format", True):  # repeats add up, as in SciPy
            matrix.sum_duplicates()
        if data.format == "bsr":  # its blocks are padded with zeros that nobody observed
            matrix.eliminate_zeros()
        if matrix.ndim != 2 or matrix.dtype.kind == "c":
            raise GrabiError("A sparse matrix must have two dimensions and real values.")
        values = matrix.data.astype(np.float64) if matrix.dtype == np.longdouble else matrix.data
        table = pa.table({"user": matrix.row, "item": matrix.col, "value": values})
        return table.filter(table["value"]).drop_columns("value") if matrix.dtype == bool else table
    if isinstance(data, dict) or (type(data).__module__.startswith("pandas") and data.ndim == 2):
        if any(getattr(getattr(data, "index", None), "names", [])):
            data = data.reset_index(allow_duplicates=True)
        pairs = [(str(name), ids.as_column(column)) for name, column in data.items()]
        if len({len(column) for _, column in pairs}) > 1:
            raise GrabiError("The columns of the data differ in length.")
        return pa.Table.from_arrays([column for _, column in pairs], [name for name, _ in pairs])
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if hasattr(data, "to_arrow"):
        data = data.to_arrow()
    try:
        return pa.table(data)
    except (TypeError, ValueError, pa.ArrowException):
        raise GrabiError(
            f"Cannot read edges from a {type(data).__name__}. Give a path, a pandas or Polars "
            "frame, an Arrow table or a SciPy sparse matrix."
        ) from None


def _share(count: int, part: int, parts: int) -> range:
    return range(count * part // parts, count * (part + 1) // parts)


def _printable(column: ids.Column) -> list[str | None]:
    if pa.types.is_integer(column.type) and not column.null_count:
        return [str(number) for number in ids.to_numpy(column).tolist()]
    try:
        return ids.ordinary(column).cast(pa.large_string()).to_pylist()
    except pa.ArrowException:  # lists, images: nothing that could be a value or a time
        return ["?"]
