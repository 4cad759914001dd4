"""Times as people write them."""

import contextlib
import re
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from grabi.base.errors import GrabiError
from grabi.data.ids import from_numpy
from grabi.data.readers.cells import NUMBER, Faults, is_text, shown

_PARTS = (
    r"(?i)^(?P<date>.*?\d.*?)(?:(?:T|,? +(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))?[ \x{202f}]*(?:(?P<half>[ap])\.?m\.?)? *(?:Z|UTC|GMT)?"
    r"(?:(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
_YEAR_LAST = re.compile(r"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{4}|\d\d)\.?")
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = datetime(1970, 1, 1)


class Clock:
    """Turns one file's times into seconds, in long doubles, which can tell nanoseconds apart."""

    def __init__(self, source: str, order: str | None, has_bare_dates: bool = False) -> None:
        self.source, self.order = source, order
        #: Whether dates are such as 01/02/2024. If so, someone must settle their `order`.
        self.has_bare_dates = has_bare_dates
        #: Meanwhile it only looks for a date that shows the order.
        self.listening = False

    def hear(self, dates: list[str]) -> None:
        matches = [match for match in map(_YEAR_LAST.match, dates) if match]
        self.has_bare_dates |= bool(matches)
        day_first = any(int(match[1]) > 12 or match[2] == "." for match in matches)
        month_first = any(int(match[3]) > 12 for match in matches)
        if not self.order and day_first != month_first:
            self.order = "dmy" if day_first else "mdy"

    def parse(self, cells: pa.Array, faults: Faults) -> dict[str, pa.Array]:
        exact = self.seconds(cells)
        if self.listening:
            exact[:] = 0
        faults.add(
            ~np.isfinite(exact),
            lambda row: f"the time {shown(cells[row].as_py())} is not a date or a number",
        )
        times = np.nan_to_num(exact.astype(np.float64), posinf=0, neginf=0)
        with np.errstate(over="ignore"):
            ticks = np.nan_to_num((exact - times).astype(np.float32))
        return {"time": from_numpy(times), "tick": from_numpy(ticks)}

    def seconds(self, cells: pa.Array) -> np.ndarray:
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if pa.types.is_date(cells.type):
            cells = cells.cast(pa.timestamp("ms"))
        if pa.types.is_timestamp(cells.type):
            return _exact(cells.cast("int64")) / _PER_SECOND[cells.type.unit]
        if not is_text(cells):
            try:
                return _exact(cells)
            except pa.ArrowException:
                raise GrabiError(f"The times in {self.source} are of type {cells.type}.") from None
        text = cells.cast(pa.large_string())
        for kind in (pa.int64(), pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
            with contextlib.suppress(pa.ArrowInvalid):
                return self.seconds(text.cast(kind))
        numbers = pc.match_substring_regex(text, NUMBER)
        if 2 * numbers.true_count > len(text):
            return _exact(pc.if_else(numbers, text, None))
        return self._spelled(text)

    def _spelled(self, text: pa.Array) -> np.ndarray:
        """A log has few distinct dates, so only those take the slow way through Python."""
        parts = pc.extract_regex(text, _PARTS)

        def field(name: str) -> pa.Array:
            return pc.struct_field(parts, name).fill_null("")

        def number(name: str) -> np.ndarray:
            return _floats(
                pc.binary_join_element_wise(
                    "0", pc.replace_substring(field(name), ",", ".").cast("string"), ""
                )
            )

        dates = field("date").dictionary_encode()
        self._settle_order(dates.dictionary.to_pylist())
        days = np.array([self._day(date) for date in dates.dictionary.to_pylist()])
        half, hours = np.asarray(pc.ascii_lower(field("half"))), number("hour")
        valid = (
            (hours < np.where(half == "", 25, 13))
            & (number("minute") < 60)
            & (number("second") < 61)
        )
        hours = np.where(half == "", hours, hours % 12 + 12 * (half == "p"))
        zone = (60 * number("zone") + number("zone_minute")) * np.where(
            np.asarray(field("sign")) == "-", -1, 1
        )
        seconds = (
            days.astype(np.longdouble)[dates.indices.to_numpy()]
            + 60 * (60 * hours + number("minute") - zone)
            + number("second")
        )
        return np.where(valid, seconds, np.nan)

    def _settle_order(self, dates: list[str]) -> None:
        self.hear(dates)
        doubtful = next(filter(_YEAR_LAST.fullmatch, dates), None)
        if doubtful and not (self.order or self.listening):
            raise GrabiError(
                f"The date {shown(doubtful)} in {self.source} may start with the day or the "
                "month. Set data.date_order=dmy or data.date_order=mdy."
            )

    def _day(self, date: str) -> float:
        try:
            if match := _YEAR_LAST.fullmatch(date):
                day, month = (match[1], match[3]) if self.order == "dmy" else (match[3], match[1])
                year = "%Y" if len(match[4]) == 4 else "%y"
                return (
                    datetime.strptime(f"{day} {month} {match[4]}", f"%d %m {year}") - _EPOCH
                ).total_seconds()
            # A date that depends on the default is incomplete.
            found = {
                parser.parse(date, default=datetime(2000 + n, n, n), ignoretz=True) for n in (1, 4)
            }
        except (ValueError, OverflowError):
            return np.nan
        return (found.pop() - _EPOCH).total_seconds() if len(found) == 1 else np.nan


def _floats(cells: pa.Array) -> np.ndarray:
    return cells.cast("float64", safe=False).to_numpy(zero_copy_only=False)


def _exact(cells: pa.Array) -> np.ndarray:
    """Numbers, with all the digits that a float64 would drop. Nulls become NaN."""
    if pa.types.is_integer(cells.type):
        numbers = np.asarray(cells.fill_null(0)).astype(np.longdouble)
        return np.where(cells.is_null(), np.nan, numbers) if cells.null_count else numbers
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.large_string())
    if is_text(cells) and (pc.max(pc.binary_length(cells)).as_py() or 0) > 17:
        return np.array(cells.fill_null("nan").to_pylist()).astype(np.longdouble)
    return _floats(cells).astype(np.longdouble)
