"""Tables of results, written as they are computed."""

import bz2
import contextlib
import gzip
import json
import lzma
import re
import sys
from collections.abc import Callable
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from grabi.base.errors import require
from grabi.base.text import printable
from grabi.comm import Group
from grabi.comm.route import all_to_all_tables
from grabi.data import ids
from grabi.storage.files import Location, explained

_PACKERS: dict[str, Callable[[Any], Any]] = {
    "gz": lambda stream: gzip.GzipFile("", "wb", 6, stream, mtime=0),
    "bz2": lambda stream: bz2.BZ2File(stream, "wb"),
    "xz": lambda stream: lzma.LZMAFile(stream, "wb"),  # noqa: SIM115
    "zst": lambda stream: pa.CompressedOutputStream(_KeptOpen(stream), "zstd"),
}
_BINARY: dict[str, Callable[[Any, pa.Schema], Any]] = {
    **dict.fromkeys(("parquet", "pq"), pq.ParquetWriter),
    **dict.fromkeys(("feather", "arrow"), pa.ipc.new_file),
}
_FOREIGN = (
    r"json.?|ndjson|xls.?|ods|zip|tar|tgz|7z|lz4|zstd|gzip|np[yz]|orc|avro|pkl|h5|html|xml|db"
)


class _KeptOpen:
    """Arrow closes what it has wrapped, but a file must still be synced and renamed."""

    closed = False

    def __init__(self, stream: Any) -> None:
        self.write, self.flush, self.close = stream.write, stream.flush, stream.flush


class ResultFile(contextlib.ExitStack):
    """One file, or standard output, that rank 0 fills with all ranks' rows.

    The name chooses the format. A file appears only once it is complete.
    """

    def __init__(
        self,
        location: Location | None,
        overwrite: bool,
        world: Group,
        spreadsheet_safe: bool = False,
    ) -> None:
        super().__init__()
        self.location, self.overwrite, self.world = location, overwrite, world
        self.name, self.spreadsheet_safe = str(location or ""), spreadsheet_safe
        endings = self.name.lower().rpartition("/")[2].split(".")[1:]
        self._packing = endings.pop() if endings and endings[-1] in _PACKERS else None
        self._kind = endings[-1] if endings else ""
        self._binary: Any = None
        self._started = False

    def __enter__(self) -> Self:
        self._stream: Any = sys.stdout.buffer
        with self.world.sharing_errors():
            if (location := self.location) and self.world.rank == 0:
                require(not location.is_folder(), f"{location} is a folder. Give out a file name.")
                require(
                    location.is_file() or not location.exists(),
                    f"{location} is a pipe or a device. Without out, results are printed.",
                )
                require(
                    self.overwrite or not location.exists(),
                    f"{location} exists. Pass overwrite=true to replace it.",
                )
                require(
                    not (self._packing and self._kind in _BINARY),
                    f"{location} would be packed twice. Leave out .{self._packing}.",
                )
                self._stream = self.enter_context(location.create())
                if self._packing:
                    self._stream = self.enter_context(_PACKERS[self._packing](self._stream))
        return self

    def __exit__(self, *failure: Any) -> Any:
        if failure[0]:
            return super().__exit__(*failure)
        with self.world.sharing_errors():  # the file is only now finished
            return super().__exit__(*failure)

    def write(
        self, table: pa.Table | None, finish: Callable[[pa.Table], pa.Table] = lambda table: table
    ) -> None:
        """Collective. Rank 0 takes one rank's rows at a time, and applies `finish` to them."""
        world = self.world
        for sender in range(world.size):
            sent = [table if world.rank == sender else None] + [None] * (world.size - 1)
            arrived = [table] if sender == world.rank == 0 and table is not None else []
            arrived += all_to_all_tables(world, sent) if sender else []
            with world.sharing_errors(), explained(self.name or "standard output", "write"):
                for rows in arrived:
                    self._append(finish(rows))
                if not self.location:
                    self._stream.flush()

    def write_json(self, value: Any) -> None:
        require(
            self._kind not in (*_BINARY, "csv", "tsv"), f"{self.name} would hold JSON. Name it so."
        )
        if self.world.rank == 0:
            self._write(json.dumps(value, indent=2).encode() + b"\n")

    def _append(self, table: pa.Table) -> None:
        require(
            not re.fullmatch(_FOREIGN, self._kind),
            f"{self.name} must be CSV, TSV, Parquet or Feather.",
        )
        if writer := _BINARY.get(self._kind):
            self._binary = self._binary or self.enter_context(writer(self._stream, table.schema))
            self._binary.write_table(table)
            return
        separator = "\t" if self._kind == "tsv" else ","
        if not self._started:
            self._write(f"{separator.join(table.column_names)}\n".encode())
        self._started = True
        text = delimited(table, separator, self.spreadsheet_safe)
        on_screen = not self.location and sys.stdout.isatty()
        self._write(printable(text.to_pybytes().decode()).encode() if on_screen else text)

    def _write(self, content: bytes | pa.Buffer) -> None:
        """Unbuffered standard output may take only a part, and fails only at the next attempt."""
        rest = memoryview(content)
        while rest:
            rest = rest[self._stream.write(rest) or 0 :]


def delimited(table: pa.Table, separator: str, spreadsheet_safe: bool) -> pa.Buffer:
    """Rows as text. Arrow's own writer would put quotes round every id."""

    def joined(*parts: Any, by: str = "") -> pa.Array:
        texts = [
            pa.scalar(part, pa.large_string()) if isinstance(part, str) else part
            for part in (*parts, by)
        ]
        return pc.binary_join_element_wise(*texts)

    cells = []
    for column in table.columns:
        text = ids.contiguous(column).cast(pa.large_string()).fill_null("")
        if not pa.types.is_primitive(column.type):
            if spreadsheet_safe:
                text = pc.replace_substring_regex(text, r"^(\s*[=+@-]|[\t\r])", r"'\1")
            odd = pc.match_substring_regex(text, f'[{separator}"\r\n]')
            text = pc.if_else(odd, joined('"', pc.replace_substring(text, '"', '""'), '"'), text)
        cells.append(text)
    offsets, text = ids.buffers(joined(joined(*cells, by=separator), "\n"))
    return pa.py_buffer(text[offsets[0] : offsets[-1]])
