"""Pick the reader for a file. Its contents decide, not its name."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from grabi.base.errors import GrabiError, require
from grabi.config.data import Data
from grabi.data.readers.base import Reader
from grabi.data.readers.delimited import Delimited
from grabi.data.readers.dialect import SPACES, Dialect, sniff, split, usual_width
from grabi.data.readers.inputs import InputFile
from grabi.data.readers.json_lines import JsonLines
from grabi.data.readers.lines import Adjacency, Matrix, Netflix
from grabi.data.readers.log_schema import LogSchema
from grabi.data.readers.schema import DetectSchema
from grabi.data.readers.tables import Feather, Parquet, open_npz
from grabi.data.readers.text import TextFile

#: First lines that no table has, and what such a file is instead.
_NOT_TABLES = {
    r"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
    r"/annex/objects/": "a git-annex pointer, not the data. Run `git annex get`",
    r"<(!doctype|html|\?xml)": "a web page or XML, not a table. A download may have failed",
    r"\[?\{'.*':": "Python's dicts as printed, not JSON. Write them with json.dumps",
    r"(row|rating)?[(\[][^)\]]*,.*[)\]],?$": "tuples as printed, not a table. Write them as CSV",
}


@dataclass
class Opener:
    """Opens the files of one table. The first file's layout serves all the files that it fits."""

    data: Data
    detect: DetectSchema
    #: Opens a text file. It returns None if the file has no rows.
    open_text: Callable[[TextFile, Data], Reader | None]
    #: The members of archives that hold no data, such as a README.
    ignored: list[str] = field(default_factory=list)
    _first: Reader | None = None

    def readers(self, file: InputFile) -> list[Reader]:
        """Return the reader of a file, or the readers of an archive's members."""
        head = file.head()
        if inside := file.members(head):
            self.ignored += inside.ignored
            return [reader for member in inside.files for reader in self.readers(member)]
        reader = self._first.for_sibling(file, head) if self._first else None
        reader = reader or self._open(file, head)
        self._first = self._first or reader
        return [reader] if reader else []

    def _open(self, file: InputFile, head: bytes) -> Reader | None:
        data = self.data
        if data.format == "parquet" or (head.startswith(b"PAR1") and data.format == "auto"):
            return Parquet(file, data, self.detect)
        if head.startswith(b"ARROW1"):
            return Feather(file, data, self.detect)
        if head.startswith(b"PK\x03\x04"):
            return open_npz(file, data, self.detect)
        text = TextFile(file, head, data.encoding)
        reader = self.open_text(text, data)
        text.forget_head()
        return reader


def is_json(lines: list[str]) -> bool:
    return any(re.match(r'\[?\s*\{\s*(".*?"\s*:|$)|\[$', line) for line in lines[:3])


def require_table(file: TextFile, first_line: str, advice: str = "") -> None:
    """Refuse a text file that is clearly something other than a table."""
    for pattern, what in _NOT_TABLES.items():
        require(not re.match(pattern, first_line.lower()), f"{file} is {what}{advice}.")


def open_text_log(file: TextFile, data: Data) -> Reader | None:
    """Open a log in any of the text formats. Return None if it has no rows."""
    lines = [line.strip() for line in file.head if line.strip()]
    if not lines:
        return None
    match _detect_format(file, lines, data) if data.format == "auto" else data.format:
        case "jsonl":
            return JsonLines(file, data, LogSchema.detect)
        case "netflix":
            return Netflix(file, data)
        case "adjacency":
            return Adjacency(file, data)
        case "matrix":
            return Matrix(file, data)
        case "mtx":
            return _matrix_market(file, data)
        case "uci":
            return _triples(file, data, "UCI bag of words", counts=3)
        case "konect":
            return _konect(file, lines, data)
    dialect = sniff(str(file), file.head, data)
    if dialect and dialect.rows:
        return Delimited(file, dialect, data)
    with contextlib.suppress(GrabiError):  # a lone header may still serve the next files
        return Delimited(file, dialect, data) if dialect else None
    return None


def _detect_format(file: TextFile, lines: list[str], data: Data) -> str:
    first = lines[0].lower()
    if data.separator:
        return "csv"
    if re.match("%+ ?matrixmarket", first):
        return "mtx"
    if re.match(r"%\s*(bip|sym|asym)\s", first):
        return "konect"
    if is_json(lines):
        return "jsonl"
    require_table(file, first, ", or set data.format=csv")
    if re.fullmatch(r"\d+:", first):
        return "netflix"
    if len(lines) > 3 and all(map(str.isdigit, lines[:3])) and len(lines[3].split()) == 3:
        return "uci"
    # Lines of unequal length may be a table with bad rows, unless they are numbers and vary widely.
    lengths = Counter(len(line.split()) for line in lines)
    numeric = all(word.isdigit() for line in lines[:100] for word in line.split())
    return (
        "adjacency"
        if numeric and len(lengths) > 4 and 2 * max(lengths.values()) < len(lines)
        else "csv"
    )


def _triples(file: TextFile, data: Data, kind: str, counts: int) -> Reader | None:
    """Open rows of numbers between spaces.

    Above them are comments and `counts` lines of sizes. The last size is the number of rows.
    """
    rows = [(n, row) for n, row in split(file.head, SPACES) if not row[0].startswith("%")]
    sizes, rows = rows[:counts], rows[counts:]
    if not rows:
        return None
    width = usual_width(rows)
    dialect = Dialect(
        SPACES, width, rows[0][0], None, [row for _, row in rows if len(row) == width]
    )
    # The columns are what the format says, whatever they look like.
    if data.user is data.item is None:
        data = data.replace(user=0, item=1)
    found = Delimited(
        file, dialect, data.replace(value=2) if data.value is None and width > 2 else data, kind
    )
    if sizes:
        require(
            re.fullmatch("[0-9]{1,19}", sizes[-1][1][-1]),
            f"{file} does not start as a {kind} file does.",
        )
        found.declared_rows = int(sizes[-1][1][-1])
    return found


def _matrix_market(file: TextFile, data: Data) -> Reader | None:
    words = set(next(line for line in file.head if line.strip()).lower().split())
    unsupported = words & {"array", "complex", "hermitian", "skew-symmetric"}
    require(
        not unsupported,
        f"{file} is Matrix Market of a kind that grabi cannot read: {', '.join(unsupported)}.",
    )
    found = _triples(file, data, "Matrix Market", 1)
    if found:
        found.is_symmetric = "symmetric" in words
    return found


def _konect(file: TextFile, lines: list[str], data: Data) -> Reader | None:
    """Open a KONECT file. Line 1 names the kind of graph, and line 2 may count the rows."""
    words = lines[0].lower().lstrip("%").split()
    thirds = {cell for line in lines if line[0] != "%" for cell in line.split()[2:3]}
    filler = "unweighted" in words or ("positive" in words and thirds <= {"1"})
    clicks = filler and data.value is None
    found = _triples(file, data.replace(value="none") if clicks else data, "KONECT", counts=0)
    if found:
        found.is_symmetric, found.is_dynamic = "sym" in words, "dynamic" in words
        if len(lines) > 1 and (sizes := re.fullmatch(r"%\s*([0-9]{1,19})\s+\d+\s+\d+", lines[1])):
            found.declared_rows = int(sizes[1])
    return found
