"""The seam between a file's format and what its columns mean."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import pyarrow as pa

from grabi.config.data import Data
from grabi.data.readers.cells import BadRows

#: Columns of equal length, under the labels that a schema gave them.
Cells: TypeAlias = dict[str, pa.Array]


class Sample(NamedTuple):
    """The header and the first rows of a table, from which a schema is detected."""

    source: str
    names: list[str] | None
    width: int
    rows: int
    #: Returns the cells of one column. It is called only where the names do not decide.
    cells: Callable[[int], Sequence[Any]]
    #: The file's Hive partition keys, as in `date=2024-01-01/`.
    keys: dict[str, str]
    #: The field separator of a text format. It is a clue to the decimal mark.
    separator: str | None = None


class Schema(ABC):
    """Says which columns of one file or frame are wanted, and converts their cells."""

    #: The position of each wanted column, by its label. Ids are labelled `user` or `item`.
    positions: dict[str, int]
    #: Guesses that the user should check.
    warnings: list[str]
    #: The labels that batches have besides ids: any of `value`, `time` and `event`.
    extras: tuple[str, ...] = ()
    #: The decimal mark of the column `value`, if it is known.
    decimal: str | None = None
    #: Whether rows may be as people type them: with cells left out, or a stray quote.
    is_lenient = False
    #: Whether keys such as `data.quotes` apply to this table, so that errors may suggest them.
    takes_keys = True
    #: The most rows to decode at once, if rows may be as large as embeddings make them.
    batch_rows: int | None = None

    @abstractmethod
    def convert(self, cells: Cells, bad_rows: BadRows) -> Cells:
        """Return the columns of a batch, and note in `bad_rows` the rows that fail a check."""

    def for_sibling(self, sample: Sample) -> Self:
        """Return the schema of another file that has the same columns."""
        return self

    def batch_key(self) -> object:
        """Return a value that is equal for files whose rows can be converted together."""
        return self


DetectSchema: TypeAlias = Callable[[Sample, Data], Schema]
