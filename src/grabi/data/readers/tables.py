"""Read input that already has typed columns: Parquet and Feather files, and frames in memory."""

import functools
import itertools
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers.base import BATCH_ROWS, RawRows, Reader, Share
from grabi.data.readers.inputs import InputFile
from grabi.data.readers.log_schema import LogSchema
from grabi.data.readers.names import ID_ROLES
from grabi.data.readers.schema import DetectSchema, Sample
from grabi.native import threads

_SAMPLE_ROWS = 200
#: In Arrow's usual nanoseconds, Spark's INT96 times wrap around after the year 2262.
_open_parquet = functools.partial(pq.ParquetFile, coerce_int96_timestamp_unit="us")
_OPEN_COLUMNS = 32


class _Typed(Reader):
    """`head` holds at least the first rows of the table."""

    def __init__(
        self, name: object, head: Any, keys: dict[str, str], data: Data, detect: DetectSchema
    ) -> None:
        self._types = head.schema
        names, rows = self._types.names, min(len(head), _SAMPLE_ROWS)
        width = len(names)
        if names[:1] == ["0"] and names == [str(column) for column in range(width)]:
            names = None  # pandas numbers the columns that have no names
        sample = Sample(str(name), names, width, rows, lambda n: _as_strings(head[n][:rows]), keys)
        super().__init__(name, data, detect(sample, data))

    @property
    def id_types(self) -> tuple[str, ...]:
        columns = map(self.schema.positions.get, ID_ROLES)
        return tuple(
            ids.UNTYPED if n is None else ids.type_of(pa.nulls(0, self._types.field(n).type))
            for n in columns
        )

    def _rows(self, first: int, columns: Sequence[ids.Column]) -> RawRows:
        """Label the wanted columns of the rows that start at the index `first`."""
        cells = dict(zip(self.schema.positions, map(ids.ordinary, columns), strict=True))
        return RawRows(cells, lambda row: f"row {first + row + 1}")


class Parquet(_Typed):
    """Reads a Parquet file, whose parts are runs of row groups."""

    format = "Parquet"

    def __init__(self, file: InputFile, data: Data, detect: DetectSchema) -> None:
        self.file = file
        with file.random_access() as stream:
            table = _open_parquet(stream, pre_buffer=False, buffer_size=1 << 16)
            head = _first_rows(table)
        super().__init__(file, head, file.keys, data, detect)

    def for_sibling(self, file: InputFile, head: bytes) -> Reader | None:
        if not head.startswith(b"PAR1") or file.keys.keys() != self.file.keys.keys():
            return None
        with file.random_access() as stream:
            if _open_parquet(stream).schema_arrow != self._types:
                return None
        no_rows = Sample(str(file), self._types.names, len(self._types), 0, lambda _: [], file.keys)
        sibling = self.copy_for(no_rows)
        sibling.file = file
        return sibling

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        for _, rows in self._runs(part, parts):
            yield from rows

    @classmethod
    def batches_of(cls, shares: Sequence[Share]) -> Iterator[pa.Table]:
        """Decode a run of row groups on each thread, unless one is too large to hold at once."""
        runs = (
            (length, map(reader.convert, rows))
            for reader, part, parts in shares
            for length, rows in cast(Parquet, reader)._runs(part, parts)
        )
        while some := list(itertools.islice(runs, threads.count())):
            fits = max(length for length, _ in some) <= 4 * BATCH_ROWS
            batches = [batches for _, batches in some]
            yield from itertools.chain(*(threads.each(list, batches) if fits else batches))

    def _runs(self, part: int, parts: int) -> Iterator[tuple[int, Iterator[RawRows]]]:
        """Yield the length and the rows of each run of row groups."""
        with self.file.random_access() as stream:
            footer = pq.read_metadata(stream)
        starts = np.cumsum(
            [0, *(footer.row_group(n).num_rows for n in range(footer.num_row_groups))]
        )
        # Each run opens the file again, so a compressed file is one run.
        run_of = starts // BATCH_ROWS if self.file.is_plain else np.zeros_like(starts)
        own_groups = _part_of(footer.num_row_groups, part, parts)
        for _, run in itertools.groupby(own_groups, run_of.__getitem__):
            groups = list(run)
            first, stop = int(starts[groups[0]]), int(starts[groups[-1] + 1])
            yield stop - first, self._decode(footer, groups, first)

    def _decode(self, footer: Any, groups: list[int], first: int) -> Iterator[RawRows]:
        # Parquet selects by name, and gives all the columns that share one.
        names, positions = self._types.names, self.schema.positions.values()
        wanted = list(dict.fromkeys(names[n] for n in positions))
        decoded = [n for name in wanted for n in self._types.get_all_field_indices(name)]
        with self.file.random_access() as stream:
            file = _open_parquet(stream, metadata=footer, pre_buffer=False, buffer_size=1 << 20)
            for group in groups:
                for rows in _batches(file, group, wanted, self.schema.batch_rows or BATCH_ROWS):
                    yield self._rows(first, [rows[decoded.index(n)] for n in positions])
                    first += len(rows)


class Feather(_Typed):
    """Reads a Feather file. Part 0 is the whole of it."""

    format = "Feather"

    def __init__(self, file: InputFile, data: Data, detect: DetectSchema) -> None:
        self.file = file
        with file.random_access() as stream:
            table = pa.ipc.open_file(stream)
            head = table.get_batch(0) if table.num_record_batches else table.schema.empty_table()
        super().__init__(file, head, file.keys, data, detect)

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        with self.file.random_access() as stream:
            table, first = pa.ipc.open_file(stream), 0
            for rows in map(table.get_batch, range(0 if part else table.num_record_batches)):
                yield self._rows(first, [rows[n] for n in self.schema.positions.values()])
                first += len(rows)


class Frame(_Typed):
    """Reads an Arrow table, whose parts are runs of rows."""

    format = "table"

    def __init__(
        self,
        table: pa.Table,
        data: Data,
        name: object = "the data",
        detect: DetectSchema = LogSchema.detect,
    ) -> None:
        self.table = table
        super().__init__(name, table, {}, data, detect)

    def raw_rows(self, part: int, parts: int) -> Iterator[RawRows]:
        rows = _part_of(len(self.table), part, parts)
        for first in rows[::BATCH_ROWS]:
            length = min(BATCH_ROWS, rows.stop - first)
            piece = self.table if length == len(self.table) else self.table.slice(first, length)
            columns = [piece.column(n) for n in self.schema.positions.values()]
            yield self._rows(first, [c.chunk(0) if c.num_chunks == 1 else c for c in columns])


def open_npz(file: InputFile, data: Data, detect: DetectSchema) -> Frame:
    """Open what `scipy.sparse.save_npz` wrote."""
    import scipy.sparse

    with file.random_access() as stream:
        try:
            return Frame(as_table(scipy.sparse.load_npz(stream)), data, file, detect)
        except (ValueError, KeyError, NotImplementedError, zipfile.BadZipFile) as error:
            raise GrabiError(f"{file} is not a SciPy sparse matrix: {error}") from None


def as_table(data: Any) -> pa.Table:
    """Convert a pandas or Polars frame, a dict of columns or a SciPy sparse matrix to Arrow."""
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
            f"Cannot read a table from a {type(data).__name__}. Give a path, a pandas or Polars "
            "frame, an Arrow table or a SciPy sparse matrix."
        ) from None


def _batches(file: pq.ParquetFile, group: int, names: list[str], size: int) -> Iterable[Any]:
    """Decode some columns of a row group. Each open column has buffers, so few are open at once."""
    if len(names) <= _OPEN_COLUMNS:
        return file.iter_batches(size, [group], names, use_threads=False)
    return [_side_by_side(names, lambda some: file.read_row_group(group, some, use_threads=False))]


def _first_rows(file: pq.ParquetFile) -> Any:
    def read(names: list[str] | None) -> Any:
        return next(file.iter_batches(_SAMPLE_ROWS, columns=names), None)

    schema = file.schema_arrow
    if not file.metadata.num_rows:
        return schema.empty_table()
    is_wide = _OPEN_COLUMNS < len(schema) == len({*schema.names})
    return _side_by_side(schema.names, read) if is_wide else read(None)


def _side_by_side(names: list[str], read: Callable[[list[str]], Any]) -> pa.Table:
    parts = [read(names[n : n + _OPEN_COLUMNS]) for n in range(0, len(names), _OPEN_COLUMNS)]
    fields = [field for part in parts for field in part.schema]
    return pa.table([column for part in parts for column in part.columns], schema=pa.schema(fields))


def _part_of(count: int, part: int, parts: int) -> range:
    return range(count * part // parts, count * (part + 1) // parts)


def _as_strings(column: ids.Column) -> list[str | None]:
    try:
        return ids.ordinary(column).cast(pa.large_string()).to_pylist()
    except pa.ArrowException:  # lists or images, which cannot be values or times
        return ["?"]
