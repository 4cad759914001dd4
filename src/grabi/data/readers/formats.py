"""Which reader a file needs. Contents decide, not the name."""

import contextlib
import re
from collections import Counter
from dataclasses import replace

from grabi.base.errors import GrabiError, require
from grabi.config.data import Data
from grabi.data.readers.base import Reader
from grabi.data.readers.delimited import Delimited
from grabi.data.readers.dialect import SPACES, Dialect, sniff, split, usual_width
from grabi.data.readers.inputs import InputFile
from grabi.data.readers.json_lines import JsonLines
from grabi.data.readers.lines import Adjacency, Matrix, Netflix
from grabi.data.readers.tables import Feather, Parquet, saved_matrix
from grabi.data.readers.text import TextFile

#: First lines that a table of edges does not have, with what such a file is.
_IMPOSTORS = {
    r"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
    r"/annex/objects/": "a git-annex pointer, not the data. Run `git annex get`",
    r"<(!doctype|html|\?xml)": "a web page or XML, not a table. A download may have failed",
    r"\[?\{'.*':": "Python's dicts as printed, not JSON. Write them with json.dumps",
    r"(row|rating)?[(\[][^)\]]*,.*[)\]],?$": "tuples as printed, not a table. Write them as CSV",
}


def reader_of(file: InputFile, head: bytes, data: Data) -> Reader | None:
    """None where there are no rows."""
    if data.format == "parquet" or (head.startswith(b"PAR1") and data.format == "auto"):
        return Parquet(file, data)
    if head.startswith(b"ARROW1"):
        return Feather(file, data)
    if head.startswith(b"PK\x03\x04"):
        return saved_matrix(file, data)
    text = TextFile(file, head, data.encoding)
    reader = _text_reader(text, data)
    text.forget_head()
    return reader


def _text_reader(file: TextFile, data: Data) -> Reader | None:
    lines = [line.strip() for line in file.head if line.strip()]
    if not lines:
        return None
    match _detect(file, lines, data) if data.format == "auto" else data.format:
        case "jsonl":
            return JsonLines(file, data)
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
    with contextlib.suppress(GrabiError):  # a header alone may still speak for the next files
        return Delimited(file, dialect, data) if dialect else None
    return None


def _detect(file: TextFile, lines: list[str], data: Data) -> str:
    first = lines[0].lower()
    if data.separator:
        return "csv"
    if re.match("%+ ?matrixmarket", first):
        return "mtx"
    if re.match(r"%\s*(bip|sym|asym)\s", first):
        return "konect"
    if any(re.match(r'\[?\s*\{\s*(".*?"\s*:|$)|\[$', line) for line in lines[:3]):
        return "jsonl"
    for pattern, what in _IMPOSTORS.items():
        require(not re.match(pattern, first), f"{file} is {what}, or set data.format=csv.")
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


def _triples(file: TextFile, data: Data, kind: str, counts: int) -> Reader | None:
    """Rows between spaces, below comments and `counts` lines that end in the number of rows."""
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
        data = replace(data, user=0, item=1)
    found = Delimited(
        file, dialect, replace(data, value=2) if data.value is None and width > 2 else data, kind
    )
    if sizes:
        require(
            re.fullmatch("[0-9]{1,19}", sizes[-1][1][-1]),
            f"{file} does not start as a {kind} file does.",
        )
        found.promised = int(sizes[-1][1][-1])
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
    """The first line names the kinds of graph and of weight, and the second may count the rows."""
    words = lines[0].lower().lstrip("%").split()
    thirds = {cell for line in lines if line[0] != "%" for cell in line.split()[2:3]}
    filler = "unweighted" in words or ("positive" in words and thirds <= {"1"})
    clicks = filler and data.value is None
    found = _triples(file, replace(data, value="none") if clicks else data, "KONECT", counts=0)
    if found:
        found.is_symmetric, found.is_dynamic = "sym" in words, "dynamic" in words
        if len(lines) > 1 and (sizes := re.fullmatch(r"%\s*([0-9]{1,19})\s+\d+\s+\d+", lines[1])):
            found.promised = int(sizes[1])
    return found
