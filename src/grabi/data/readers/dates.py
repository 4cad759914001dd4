"""Turn a column of times into seconds since 1970."""

import contextlib
import copy
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers import time_units
from grabi.data.readers.cells import NUMBER, BadRows, excerpt, is_text
from grabi.data.readers.time_zones import NAMED_ZONES, Zones, named_offsets, written_offsets

_ZONE_NAME = re.compile(r"(?::\d\d|[AP]M) *([A-Z]{1,4}T)\b")
_GROUPED = r"^\d{1,3}([,. '\x{a0}\x{202f}]\d{3}){2,}$"  # 1,700,000,000
_SHORT_DATE = r"^(?P<date>\d\d[-/.]\d\d[-/.]\d\d)\b"
_SAMPLE = 1000
_FAR = 10**13  # seconds, or 300,000 years
#: Rewrites of lower-case text, so that few formats are needed.
_REWRITES = (
    # Weekdays, small words, notes in brackets and unusual spaces.
    (r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(at|of|on)\b|\(.*\)$|[^ \PZ]|[\t']", " "),
    (r"(\d)(?:st|nd|rd|th)\b|\b(sep)t\b|(\d{4})[:_]", r"\1\2\3 "),  # 3rd, sept, 2024:10:30
    (r" *([ap])(?:\.m\.?|m\b)", r"\1m"),  # 3 p.m.
    (r"([\d.])t(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),  # t103000
    (r"([\d.])t(\d)", r"\1 \2"),  # t10:30
    (r"(^| )(\d{4})(\d\d)(\d\d)\b", r"\1\2-\3-\4"),  # 20240113
    (r"(gmt|utc)([+-])(\d)$", r"\1\20\3"),  # gmt+1
)
_SECONDS = r"(?P<before>\d:\d\d?):(?P<seconds>(?:60|[0-5]?\d)(?:[.,]\d+)?)(?P<after>\D|$)"
_LAST_REWRITES = (
    (_SECONDS, r"\1\3"),
    (r"\b0?0(:\d\d[ap]m)", r"12\1"),  # 0:30am
    # The name of a time zone.
    (r"(:\d\d|[ap]m|[+-]\d{4}) *(?:z|[a-z]t|[a-z]{3,5})( \d{4}| ?[+-][\d:]+)? *$", r"\1\2"),
    # Put "/" between fields, and keep an offset's sign. A space in a format would also match
    # nothing, so that "%b %d %y" would read "jan 2024" as 20 January.
    (r"(:\d\d|[ap]m) *([+-]\d)|[-/., ]+", r"\1/\2"),
)
_TIMES = [time + zone for time in ("%H:%M", "%I:%M%p", "%I%p") for zone in ("", "/%z")]
_TIMES_AFTER_DATE = [*_TIMES, "%H", "%Hh%M", "%H%M", "%H%M%S"]


def _with_times(*dates: str) -> list[str]:
    return [
        *dates,
        *(f"{date}/{time}" for date in dates for time in _TIMES_AFTER_DATE),
        *(f"{time}/{date}" for date in dates for time in _TIMES),
    ]


#: No valid date matches two formats of one list, so the order in which they are tried changes
#: nothing.
_FORMATS = [
    *_with_times("%Y/%m/%d", "%Y/%b/%d", "%d/%b/%Y", "%d/%b/%y", "%b/%d/%Y", "%b/%d/%y"),
    *_with_times("%d%b%Y", "%d%b%y"),
    *(f"%b/%d/{time}/%Y" for time in _TIMES),
]
_FORMATS_BY_ORDER = {
    "dmy": _with_times("%d/%m/%Y", "%d/%m/%y"),
    "mdy": _with_times("%m/%d/%Y", "%m/%d/%y"),
    "ymd": _with_times("%y/%m/%d"),
}
_DAY_2, _YEAR_1000 = np.array(["0001-01-02", "1000-01-01"], "datetime64[s]").astype(np.int64)


class TimeParser:
    """Parses the times of one file. Seconds are long doubles, which tell nanoseconds apart.

    Text is either all numbers or all dates. Numbers have one unit, and dates such as 01/02/2024
    one order of day and month. A given key decides, then the file's own rows, then the log's other
    files, and last the model that the keys come from.
    """

    def __init__(self, source: str, data: Data) -> None:
        self.source, self._checks_unit = source, data.needs_dates
        self._is_optional = data.only_keeps_times and data.bad_rows == "skip"
        self._order, self._is_order_given = data.date_order, "date_order" in data.given
        self._unit, self._is_unit_given = data.time_unit, "time_unit" in data.given
        #: Whether text is numbers. The first cells decide.
        self.is_numeric: bool | None = None
        #: For "dmy" and "mdy": a date that only this order can read, and its file.
        self.evidence: dict[str, str] = {}
        #: The dates that have two digits in each field, as 24/01/13 has.
        self.short_dates: set[str] = set()
        #: The unit in which most of the first numbers are usual dates.
        self.detected_unit: str | None = None
        self.zones = Zones()
        self.warnings: list[str] = []
        self._needs_order = self._has_seen_numbers = self._has_usual_numbers = False

    @property
    def needs_evidence(self) -> bool:
        """Whether later rows may show what the first ones do not."""
        if self.is_numeric:
            return not self._has_seen_numbers
        is_undecided = self.short_dates and year_first_votes(self.short_dates) >= 0
        return bool(is_undecided) or (self._needs_order and not self.evidence)

    @property
    def format(self) -> tuple[bool | None, str | None, str]:
        """A value that is equal for files whose times are read alike."""
        own_order = next(iter(self.evidence), self._order)
        return self.is_numeric, own_order, self.detected_unit or self._unit or "s"

    def inspect(self, sample: Sequence[str]) -> None:
        """Learn the format of the column from its first cells."""
        self.is_numeric = _are_numbers(sample)
        self.infer(ids.text_of(sample))
        for named in filter(None, map(_ZONE_NAME.search, sample)):
            if named[1] == "CST" or named[1].lower() not in NAMED_ZONES:
                fate = "taken for North America's" if named[1] == "CST" else "ignored"
                self.warnings.append(
                    f"The name of the time zone in {excerpt(named.string)} is {fate}. "
                    "To be exact, write zones as offsets such as +01:00."
                )
                break

    def for_sibling(self, source: str, sample: Sequence[str]) -> "TimeParser":
        """Return the parser for another file of the same log, whose sample may be empty."""
        sibling = copy.copy(self)
        sibling.source, sibling.evidence, sibling.warnings = source, {}, []
        sibling.short_dates = set()
        if any(sample):
            sibling.detected_unit, sibling._has_seen_numbers = None, False
            sibling._needs_order = False
            sibling.inspect([cell for cell in sample if cell])
        return sibling

    def infer(self, cells: pa.Array) -> None:
        """Look for what shows the unit of numbers, or the order of day and month."""
        if self.is_numeric:
            self._infer_unit(self._numbers(cells))
        elif is_text(cells) and not self._is_order_given and _iso(cells) is None:
            self._infer_order(dates := cells.unique().drop_null())
            if not self._order:
                short = pc.struct_field(pc.extract_regex(dates, _SHORT_DATE), "date")
                self.short_dates.update(short.unique().drop_null().to_pylist())

    def settle(
        self, evidence: dict[str, str], orders: set[str], unit: str | None, zones: Zones
    ) -> None:
        """Take the `evidence` of the whole file, and the `orders` and `unit` of the whole log."""
        self.evidence, self.zones = _consistent(evidence), zones
        if orders:
            self._order = min(orders) if len(orders) == 1 else None
        self.detected_unit = self.detected_unit or unit

    def parse(self, cells: pa.Array, bad_rows: BadRows) -> dict[str, pa.Array]:
        """Return `time` in float64 seconds, and its rounding error `tick`."""
        exact = self.seconds(cells, bad_rows)
        unread = ~np.isfinite(exact)
        if self._is_optional and 2 * np.count_nonzero(unread) > max(len(cells), 2):
            # Going on without the times is better than skipping most rows for them.
            raise GrabiError(f"Most times in {self.source} are neither dates nor numbers.")
        bad_rows.add(
            unread,
            lambda row: (
                f"the time {excerpt(cells[row].as_py())} is not a date or a number"
                if cells[row].as_py() not in (None, "")
                else "the time is empty"
            ),
        )
        times = np.nan_to_num(exact.astype(np.float64), posinf=0, neginf=0)
        with np.errstate(over="ignore"):
            ticks = np.nan_to_num((exact - times).astype(np.float32))
        return {"time": ids.from_numpy(times), "tick": ids.from_numpy(ticks)}

    def seconds(self, cells: pa.Array, bad_rows: BadRows | None = None) -> np.ndarray:
        """Return each cell's seconds, or NaN where it is no time."""
        if pa.types.is_date(cells.type):
            cells = cells.cast(pa.timestamp("ms"))
        if pa.types.is_timestamp(cells.type):
            self.zones.names.update(filter(None, [cells.type.tz]))
            return _seconds_of_timestamps(cells)
        if is_text(cells) and self.is_numeric is None:
            self.is_numeric = _are_numbers(cells[:_SAMPLE].drop_null().to_pylist())
        if is_text(cells) and not self.is_numeric:
            return self._seconds_of_text(cells)
        numbers, unit = self._numbers(cells), self.format[2]
        is_known = self._has_usual_numbers or self.detected_unit or unit == "yyyymmdd"
        if bad_rows and self._checks_unit and is_known:
            bad_rows.add(
                time_units.misfits(numbers, unit) & np.isfinite(numbers),
                lambda row: (
                    f"the time {excerpt(cells[row].as_py())} does not fit the column's unit "
                    f"(data.time_unit={unit})"
                ),
            )
        seconds = time_units.to_seconds(numbers, unit)
        if self.detected_unit:  # one huge number must not round the others to the same step
            seconds.clip(-_FAR, _FAR, out=seconds, where=np.isfinite(seconds))
        return seconds

    def _numbers(self, cells: pa.Array) -> np.ndarray:
        if is_text(cells):
            whole = _cast(cells, pa.int64())
            return _exact(_plain_numbers(cells) if whole is None else whole)
        try:
            return _exact(cells)
        except pa.ArrowException:
            raise GrabiError(
                f"The times in {self.source} are of type {cells.type}, not dates or numbers."
            ) from None

    def _infer_unit(self, numbers: np.ndarray) -> None:
        numbers = numbers[numbers > 0][:_SAMPLE]  # 0 and -1 often stand for no time
        self._has_seen_numbers = bool(len(numbers))
        if self._is_unit_given:
            self._has_usual_numbers = bool(time_units.are_usual(numbers, self.format[2]).any())
        else:
            self.detected_unit = time_units.detect_unit(numbers, self._unit)

    def _infer_order(self, dates: pa.Array) -> None:
        if self._order == "ymd":
            return
        text, _ = _normalize(dates)
        dmy, mdy = (np.isfinite(_strptime(text, _FORMATS_BY_ORDER[o])) for o in ("dmy", "mdy"))
        self._needs_order |= bool((dmy | mdy).any())
        dotted = ids.to_numpy(pc.match_substring_regex(dates, r"\b\d\d?\. ?\d\d?\. ?\d\d"))
        found = {
            order: f"{excerpt(dates[rows.argmax()])} in {self.source}"
            for order, rows in {"dmy": dmy & (dotted | ~mdy), "mdy": mdy & ~dmy}.items()
            if rows.any()
        }
        self.evidence = _consistent(found | self.evidence)

    def _seconds_of_text(self, cells: pa.Array) -> np.ndarray:
        if (typed := _iso(cells)) is None:
            codes = cells.fill_null("").dictionary_encode()
            return self._seconds_of_dates(codes.dictionary)[ids.to_numpy(codes.indices)]
        seconds = _seconds_of_timestamps(typed)
        if typed.type.tz:
            endings = pc.utf8_slice_codeunits(cells.fill_null(""), -6).dictionary_encode()
            offsets = np.nan_to_num(written_offsets(endings.dictionary))  # Z has no digits
            self.zones.add(seconds, offsets[ids.to_numpy(endings.indices)])
        return seconds

    def _seconds_of_dates(self, dates: pa.Array) -> np.ndarray:
        text, extra = _normalize(dates)
        seconds = _strptime(text, self._formats())
        if (unread := np.flatnonzero(np.isnan(seconds))).size and not self._is_order_given:
            # These dates may be the first that need an order, or may contradict it.
            self._infer_order(dates.take(unread))
            seconds = _strptime(text, self._formats())
            if not self.format[1]:
                seconds[unread] = self._in_any_order(dates.take(unread), text.take(unread))
        written, named = written_offsets(text), named_offsets(dates)
        seconds -= np.where(np.isnan(written), np.nan_to_num(named), 0)
        self.zones.add(seconds, np.where(np.isnan(written), named, written))
        return seconds.astype(np.longdouble) + extra

    def _in_any_order(self, dates: pa.Array, text: pa.Array) -> np.ndarray:
        """Read dates such as 01/01/2024, which need no order. Ask about any that do."""
        dmy, mdy = (_strptime(text, _FORMATS_BY_ORDER[order]) for order in ("dmy", "mdy"))
        if (differ := np.nan_to_num(dmy) != np.nan_to_num(mdy)).any():
            date = dates[differ.argmax()].as_py()
            raise GrabiError(
                f"The date {excerpt(date)} in {self.source} may start with the day or the month. "
                "Set data.date_order=dmy or data.date_order=mdy."
            )
        return dmy

    def _formats(self) -> list[str]:
        return _FORMATS_BY_ORDER.get(self.format[1] or "", []) + _FORMATS


def year_first_votes(short_dates: set[str]) -> int:
    """Return a number above 0 if dates such as 24/01/13 seem to start with the year.

    Days vary more than years do. The result is 0 if neither end varies more.
    """
    firsts, months, lasts = ({int(date[n : n + 2]) for date in short_dates} for n in (0, 3, 6))
    is_possible = months <= {*range(1, 13)} and lasts <= {*range(1, 32)}
    return len(lasts) - len(firsts) if is_possible else -1


def _consistent(evidence: dict[str, str]) -> dict[str, str]:
    if len(evidence) > 1:
        raise GrabiError(
            f"The date {evidence['dmy']} starts with the day, but {evidence['mdy']} starts with "
            "the month. Save all dates alike, or set data.date_order to make one kind bad rows."
        )
    return evidence


def _are_numbers(sample: Sequence[str]) -> bool | None:
    filled = [cell for cell in sample if cell]
    if not filled:
        return None
    return 2 * _plain_numbers(ids.text_of(filled)).null_count < len(filled)


def _plain_numbers(text: pa.Array) -> pa.Array:
    """Drop the marks of thousands, and make decimal commas dots. Other text becomes null."""
    if (is_plain := pc.match_substring_regex(text, NUMBER)).false_count:
        digits = pc.replace_substring_regex(text, r"\D", "")
        text = pc.if_else(pc.match_substring_regex(text, _GROUPED), digits, text)
        text = pc.replace_substring_regex(text, r"^(\d{4,}),(\d+)$", r"\1.\2")
        is_plain = pc.match_substring_regex(text, NUMBER)
    return pc.if_else(is_plain, text, None)


def _seconds_of_timestamps(cells: pa.Array) -> np.ndarray:
    return _exact(cells.cast("int64")) / time_units.PER_SECOND[cells.type.unit]


def _cast(text: pa.Array, *types: pa.DataType) -> pa.Array | None:
    """Cast to the first of the types that every cell fits."""
    for kind in types:
        with contextlib.suppress(pa.ArrowInvalid):
            text[:16].cast(kind)  # fails fast, as Arrow builds a message for each bad cell
            return text.cast(kind)
    return None


def _iso(text: pa.Array) -> pa.Array | None:
    return _cast(text, pa.timestamp("ns"), pa.timestamp("ns", "UTC"))


def _normalize(dates: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return text for `_strptime`, and the seconds to add to its result.

    strptime knows no fractions, leap seconds or 24:00, so those are taken out of the text.
    """
    text = pc.ascii_lower(dates)
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    seconds = pc.struct_field(pc.extract_regex(text, _SECONDS), "seconds").fill_null("0")
    for pattern, replacement in _LAST_REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    extra = _exact(pc.replace_substring(seconds, ",", "."))
    extra += 86_400 * ids.to_numpy(pc.match_substring(text, "/24:00"))
    return pc.ascii_trim(pc.replace_substring(text, "/24:00", "/00:00"), "/"), extra


def _strptime(text: pa.Array, formats: list[str]) -> np.ndarray:
    """Return the seconds of each cell under the format that it matches, or NaN."""

    def attempt(cells: pa.Array, format: str) -> pa.Array:
        return pc.strptime(cells, format, "s", error_is_null=True)

    seconds, rows = np.full(len(text), np.nan), np.arange(len(text))
    # Most columns have one format, so those that fit the first cell go first.
    for format in sorted(formats, key=lambda one: attempt(text[:1], one).null_count):
        if not len(text):
            break
        if (found := attempt(text, format)).null_count < len(text):
            values = found.cast("int64").to_numpy(zero_copy_only=False)
            # %Y also takes 24, as the year 24. But 0001-01-01 is a common stand-in for no date.
            is_day_1 = ids.to_numpy(pc.match_substring(text, "0001")) & (values < _DAY_2)
            is_read = (values >= _YEAR_1000) | is_day_1
            seconds[rows[is_read]] = values[is_read]
            text, rows = text.filter(~is_read), rows[~is_read]
    return seconds


def _exact(cells: pa.Array) -> np.ndarray:
    """Convert numbers to long doubles, with the digits that float64 drops. Nulls become NaN."""
    if pa.types.is_integer(cells.type):
        numbers = np.asarray(cells.fill_null(0)).astype(np.longdouble)
        return np.where(cells.is_null(), np.nan, numbers) if cells.null_count else numbers
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.large_string())
    if is_text(cells) and (pc.max(pc.binary_length(cells)).as_py() or 0) > 17:
        return np.array(cells.fill_null("nan").to_pylist()).astype(np.longdouble)
    return cells.cast("float64", safe=False).to_numpy(zero_copy_only=False).astype(np.longdouble)
