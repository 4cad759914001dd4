"""Which reader a file needs. Contents decide, not the name."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.config.data import Data
from grabi.data.readers.base import Reader
from grabi.data.readers.delimited import Delimited
from grabi.data.readers.dialect import SPACES, Dialect, sniff, split, usual_width
from grabi.data.readers.json_lines import JsonLines
from grabi.data.readers.lines import Adjacency, Netflix
from grabi.data.readers.tables import Parquet
from grabi.data.readers.text import TextFile, text_files
from grabi.storage.files import Location, explained


def readers_of(location: Location, data: Data) -> list[Reader]:
    """One for a file, several for an archive, and none where there are no rows."""
    with explained(location), location.open() as stream:
        magic = stream.read(4)
    if data.format == "parquet" or (magic == b"PAR1" and data.format == "auto"):
        return [Parquet(location, data)]
    readers = (_text_reader(file, data) for file in text_files(location, data.encoding))
    return [reader for reader in readers if reader]


def _text_reader(file: TextFile, data: Data) -> Reader | None:
    lines = [line.strip() for line in file.head if line.strip()]
    if not lines:
        return None
    match _detect(lines, data) if data.format == "auto" else data.format:
        case "jsonl":
            return JsonLines(file, data)
        case "netflix":
            return Netflix(file, data)
        case "adjacency":
            return Adjacency(file, data)
        case "mtx":
            return _matrix_market(file, data)
        case "uci":
            return _triples(file, data, "UCI bag of words", counts=3)
        case "konect":
            clicks = "unweighted" in lines[0].lower() and data.value is None
            return _triples(
                file, replace(data, value="none") if clicks else data, "KONECT", counts=0
            )
    dialect = sniff(str(file), file.head, data)
    return Delimited(file, dialect, data) if dialect and dialect.rows else None


def _detect(lines: list[str], data: Data) -> str:
    first = lines[0].lower()
    if data.separator:
        return "csv"
    if first.startswith("%%matrixmarket"):
        return "mtx"
    if re.match(r"%\s*(bip|sym|asym)\s", first):
        return "konect"
    if any(re.match(r'\[?\s*\{\s*(".*?"\s*:|$)|\[$', line) for line in lines[:3]):
        return "jsonl"
    if re.fullmatch(r"\d+:", first):
        return "netflix"
    if len(lines) > 3 and all(map(str.isdigit, lines[:3])) and len(lines[3].split()) == 3:
        return "uci"
    # Only lists of numbers whose lengths vary widely cannot be a table with some bad rows.
    lengths = Counter(len(line.split()) for line in lines)
    numeric = all(word.isdigit() for line in lines[:100] for word in line.split())
    return (
        "adjacency"
        if numeric and len(lengths) > 4 and 2 * max(lengths.values()) < len(lines)
        else "csv"
    )


def _triples(
    file: TextFile, data: Data, kind: str, counts: int, reader: type[Delimited] = Delimited
) -> Reader | None:
    """Rows between spaces, below comments and `counts` lines that end in the number of rows."""
    rows = [(n, row) for n, row in split(file.head, SPACES) if not row[0].startswith("%")]
    sizes, rows = rows[:counts], rows[counts:]
    if not rows:
        return None
    width = usual_width(rows)
    dialect = Dialect(
        SPACES, width, rows[0][0], None, [row for _, row in rows if len(row) == width]
    )
    # The third column is the value by the format's own rules, however large it is.
    found = reader(
        file, dialect, replace(data, value=2) if data.value is None and width > 2 else data, kind
    )
    if sizes:
        require(sizes[-1][1][-1].isdigit(), f"{file} does not start as a {kind} file does.")
        found.promised = int(sizes[-1][1][-1]) if reader is Delimited else None
    return found


def _matrix_market(file: TextFile, data: Data) -> Reader | None:
    words = set(next(line for line in file.head if line.strip()).lower().split())
    unsupported = words & {"array", "complex", "hermitian", "skew-symmetric"}
    require(
        not unsupported,
        f"{file} is Matrix Market of a kind that grabi cannot read: {', '.join(unsupported)}.",
    )
    return _triples(
        file, data, "Matrix Market", 1, _Symmetric if "symmetric" in words else Delimited
    )


class _Symmetric(Delimited):
    """The file holds one triangle."""

    def batches(self, part: int, parts: int) -> Iterator[pa.Table]:
        for batch in super().batches(part, parts):
            above = batch.filter(pc.not_equal(batch["user"], batch["item"]))
            yield from (batch, above.rename_columns({"user": "item", "item": "user"}))
