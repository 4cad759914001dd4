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
from grabi.base.notices import logger
from grabi.base.text import printable
from grabi.comm import Group
from grabi.comm.route import all_to_all_tables
from grabi.data import ids
from grabi.data.readers.inputs import InputFile
from grabi.storage.files import Location, explained
from grabi.storage.ownership import require_replaceable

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
#: The headers of each verb's tables. A table replaces only one of the same verb.
_HEADERS = (
    r"(user,item|item,user),rank,score(,.*)?",
    r"(user,|item,)?similar,rank,score(,.*)?",
    r"user,item,prediction(,.*)?",
)
#: The start of a formula, also in the full-width signs that some spreadsheets accept.
_FORMULA = r"\s*[=+@\-\x{ff1d}\x{ff0b}\x{ff20}\x{ff0d}]"
#: A signed number, or a word such as `-Kx_3` or `@ann`. Neither can call anything.
_HARMLESS = r"^[+@-][\pL\pN_.@-]*$|^[+-](\d+\.?\d*|\.\d+)[eE]\+\d+$"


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
        self._started = self._is_checked = False
        self._changed_ids: set[str] = set()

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
        if count := len(self._changed_ids):
            logger.warning(
                "Put ' before %s of the ids in %s, which a spreadsheet would run. Parquet, or "
                "spreadsheet_safe=false, keeps them exact.",
                f"{count:,}",
                self.location.base if self.location else "the result",
            )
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
                    self._require_same_verb(",".join(rows.column_names))
                if not self.location:
                    self._stream.flush()

    def write_json(self, value: Any) -> None:
        require(
            self._kind not in (*_BINARY, "csv", "tsv"), f"{self.name} would hold JSON. Name it so."
        )
        with self.world.sharing_errors():
            if self.world.rank == 0:
                if self.location and self.location.size():
                    earlier = _object_in(self.location).keys()  # a summary has metrics too
                    is_ours = {"metrics", "baseline"} <= earlier and "data" not in earlier
                    require_replaceable(self.location, is_ours)
                self._write(json.dumps(value, indent=2).encode() + b"\n")

    def _require_same_verb(self, header: str) -> None:
        """Refuse to replace a file that is no table of the verb that writes this `header`."""
        if not self._is_checked and self.location and self.location.size():
            earlier = header_of(self.location)
            is_ours = any(re.fullmatch(h, header) and re.fullmatch(h, earlier) for h in _HEADERS)
            require_replaceable(self.location, is_ours)
        self._is_checked = True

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
        if self.spreadsheet_safe:
            table = pa.table(
                [*map(self._escaped, table.column_names, table.columns)], table.column_names
            )
        text = delimited(table, separator)
        on_screen = not self.location and sys.stdout.isatty()
        self._write(printable(text.to_pybytes().decode()).encode() if on_screen else text)

    def _escaped(self, name: str, column: pa.ChunkedArray) -> ids.Column:
        """Put ' before the cells that a spreadsheet would run, and note the ids among them."""
        if pa.types.is_primitive(column.type):
            return column
        text = ids.contiguous(column).cast(pa.large_string()).fill_null("")
        is_formula = pc.match_substring_regex(text, rf"^({_FORMULA}|[\t\r])")
        if not is_formula.true_count:
            return text
        is_formula = pc.and_not(is_formula, pc.match_substring_regex(text, _HARMLESS))
        if not name.endswith("title"):
            self._changed_ids.update(text.filter(is_formula).unique().to_pylist())
        return pc.if_else(is_formula, pc.utf8_replace_slice(text, 0, 0, "'"), text)

    def _write(self, content: bytes | pa.Buffer) -> None:
        """Unbuffered standard output may take only a part, and fails only at the next attempt."""
        rest = memoryview(content)
        while rest:
            rest = rest[self._stream.write(rest) or 0 :]


def header_of(file: Location) -> str:
    """Return the names of a table's columns, between commas. Any other file gives other text."""
    head = InputFile(file).head()
    if not head.startswith((b"PAR1", b"ARROW1")):
        return head.partition(b"\n")[0].decode(errors="replace").replace("\t", ",")
    with explained(file), file.open() as stream:
        is_parquet = head.startswith(b"PAR1")
        return ",".join(
            (pq.read_schema(stream) if is_parquet else pa.ipc.open_file(stream).schema).names
        )


def _object_in(file: Location) -> dict[str, Any]:
    """Return the small JSON object in a file that may be packed, or else an empty one."""
    try:
        value = json.loads(InputFile(file).head())
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def delimited(table: pa.Table, separator: str) -> pa.Buffer:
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
            # A spreadsheet may also split at another separator, and find a formula after it.
            odd = pc.match_substring_regex(text, f'[{separator}"\r\n]|[,;\t]{_FORMULA}')
            text = pc.if_else(odd, joined('"', pc.replace_substring(text, '"', '""'), '"'), text)
        cells.append(text)
    offsets, text = ids.buffers(joined(joined(*cells, by=separator), "\n"))
    return pa.py_buffer(text[offsets[0] : offsets[-1]])
