"""Times as people write them."""

import re
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from grabi.base.errors import GrabiError
from grabi.data.readers.cells import NUMBER, Faults, is_text, shown

_PARTS = (
    r"(?i)^(?P<date>.*?\d.*?)(?:(?:T|,? +(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))?[ \x{202f}]*(?:(?P<half>[ap])\.?m\.?)? *(?:Z|UTC|GMT)?"
    r"(?:(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
_YEAR_LAST = re.compile(r"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d\d|\d{4})\.?")
_EPOCH = datetime(1970, 1, 1)


class Clock:
    """Turns one file's times into seconds. It remembers whether days or months come first."""

    def __init__(self, source: str, order: str | None) -> None:
        self.source, self.order = source, order

    def parse(self, cells: pa.Array, faults: Faults) -> pa.Array:
        times = self._seconds(cells)
        faults.add(
            ~np.isfinite(times),
            lambda row: f"the time {shown(cells[row].as_py())} is not a date or a number",
        )
        return pa.array(times)

    def _seconds(self, cells: pa.Array) -> np.ndarray:
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            return _floats(cells.cast(pa.timestamp("us"), safe=False).cast("int64")) / 1e6
        try:
            return _floats(cells)
        except pa.ArrowException:
            if not is_text(cells):
                raise GrabiError(f"The times in {self.source} are of type {cells.type}.") from None
        text = cells.cast(pa.large_string())
        try:
            return self._seconds(text.cast(pa.timestamp("us")))
        except pa.ArrowInvalid:
            pass
        numbers = pc.match_substring_regex(text, NUMBER)
        if 2 * numbers.true_count > len(text):
            return _floats(pc.if_else(numbers, text, None))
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
            days[dates.indices.to_numpy()]
            + 60 * (60 * hours + number("minute") - zone)
            + number("second")
        )
        return np.where(valid, seconds, np.nan)

    def _settle_order(self, dates: list[str]) -> None:
        matches = [match for match in map(_YEAR_LAST.fullmatch, dates) if match]
        if self.order or not matches:
            return
        day_first = any(int(match[1]) > 12 or match[2] == "." for match in matches)
        month_first = any(int(match[3]) > 12 for match in matches)
        if day_first == month_first:
            raise GrabiError(
                f"The date {shown(matches[0][0])} in {self.source} may start with the day or the "
                "month. Set data.date_order=dmy or data.date_order=mdy."
            )
        self.order = "dmy" if day_first else "mdy"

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
