"""What all readers share.

A reader yields *batches*: bounded Arrow tables with the columns `user` and `item`, and perhaps
`value` (float32) and `time` (float64 seconds).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.config.data import Data
from grabi.data.ids import UNTYPED
from grabi.data.readers.cells import Faults, parse_ids, parse_values
from grabi.data.readers.dates import Clock

BATCH_ROWS = 1 << 19


class Reader(ABC):
    """One file or frame, of which a rank may read any one of several parts."""

    #: What was detected, for the user to check.
    description: str
    has_values: bool
    id_types = (UNTYPED, UNTYPED)
    #: What the columns of ids are called, and how many rows the file says it has, if it does.
    names: str | None = None
    promised: int | None = None

    def __init__(self, name: object, data: Data) -> None:
        self.name, self.data = str(name), data
        self.doubts: list[str] = []  # guesses to warn of
        self.skipped: list[int] = []  # a list, because threads append to it
        self.decimal = "," if data.decimal == "comma" else "."
        self._clock = Clock(self.name, data.date_order)

    @abstractmethod
    def batches(self, part: int, parts: int) -> Iterator[pa.Table]: ...

    def require_no_times(self) -> None:
        require(not self.data.needs_times, f"{self.name} has no times to split or merge by.")

    def reject(self, where: str, reason: str) -> GrabiError:
        return GrabiError(
            f"{self.name}, {where}: {reason}. Fix it, or pass data.bad_rows=skip to leave out "
            "and count such rows."
        )

    def batch(self, cells: dict[str, pa.Array], locate: Callable[[int], str]) -> pa.Table:
        """Check and convert raw columns, keyed by role. `locate` says where a row came from."""
        faults = Faults(len(cells["user"]))
        columns = {role: parse_ids(cells[role], role, faults) for role in ("user", "item")}
        if "value" in cells:
            columns["value"] = parse_values(cells["value"], self.decimal, faults)
        if "time" in cells:
            columns["time"] = self._clock.parse(cells["time"], faults)
        table = pa.Table.from_arrays(list(columns.values()), list(columns))
        if faults.rows is None:
            return table
        if self.data.bad_rows == "error":
            raise self.reject(locate(faults.first), faults.reason)
        self.skipped.append(int(faults.rows.sum()))
        return table.filter(np.logical_not(faults.rows))
