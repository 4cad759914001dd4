"""Which reader a file needs."""

from grabi.partition.files import Place, explained
from grabi.partition.options import Data
from grabi.partition.readers.base import Reader
from grabi.partition.readers.delimited import Delimited
from grabi.partition.readers.dialect import sniff
from grabi.partition.readers.tables import Parquet
from grabi.partition.readers.text import TextFile


def readers_of(place: Place, data: Data) -> list[Reader]:
    """None for a file without rows."""
    with explained(place), place.open() as stream:
        magic = stream.read(4)
    if magic == b"PAR1":
        return [Parquet(place, data)]
    file = TextFile(place, data.encoding)
    dialect = sniff(str(file), file.head, data)
    return [Delimited(file, dialect, data)] if dialect and dialect.rows else []
