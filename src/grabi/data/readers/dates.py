"""Turn a column of times into seconds since 1970."""

import contextlib
import copy
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError
from grabi.data import ids
from grabi.data.readers.cells import NUMBER, BadRows, excerpt, is_text

_ZONE_NAME = re.compile(r"(?::\d\d|[AP]M) *(?!UTC|GMT)[A-Z]{1,4}T\b")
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
}
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY_2, _YEAR_1000 = np.array(["0001-01-02", "1000-01-01"], "datetime64[s]").astype(np.int64)


class TimeParser:
    """Parses the times of one file. Seconds are long doubles, which tell nanoseconds apart.

    Text is either all numbers or all dates. Dates such as 01/02/2024 get one order of day and
    month: `order` if it is given, and otherwise the order for which the column has `evidence`.
    """

    def __init__(self, source: str, order: str | None) -> None:
        self.source, self._given_order = source, order
        #: Whether text is numbers. The first cells decide.
        self.is_numeric: bool | None = None
        #: For "dmy" and "mdy": a date that only this order can read, and its file.
        self.evidence: dict[str, str] = {}
        #: A date that both orders can read.
        self.ambiguous: str | None = None
        self.warnings: list[str] = []

    @property
    def needs_evidence(self) -> bool:
        return bool(self.ambiguous) and not (self._given_order or self.evidence)

    def inspect(self, sample: Sequence[str]) -> None:
        """Learn the format of the column from its first cells."""
        self.is_numeric = _are_numbers(sample)
        self.infer_order(ids.text_of(sample))
        if named := next(filter(_ZONE_NAME.search, sample), None):
            self.warnings.append(
                f"The name of the time zone in {excerpt(named)} is ignored. If the rows are from "
                "several zones, write them as offsets such as +01:00."
            )

    def for_sibling(self, source: str, sample: Sequence[str]) -> "TimeParser":
        """Return the parser for another file of the same log. The two share their evidence."""
        sibling = copy.copy(self)
        sibling.source = source
        sibling.is_numeric = _are_numbers(sample) if any(sample) else self.is_numeric
        return sibling

    def infer_order(self, cells: pa.Array) -> None:
        """Look for dates that show whether the day or the month comes first."""
        if self._given_order or self.is_numeric or not is_text(cells) or _iso(cells) is not None:
            return
        dates = cells.unique().drop_null()
        text, _ = _normalize(dates)
        dmy, mdy = (np.isfinite(_strptime(text, some)) for some in _FORMATS_BY_ORDER.values())
        dotted = ids.to_numpy(pc.match_substring_regex(dates, r"\b\d\d?\. ?\d\d?\. ?\d\d"))
        found = {
            order: f"{excerpt(dates[rows.argmax()])} in {self.source}"
            for order, rows in {"dmy": dmy & (dotted | ~mdy), "mdy": mdy & ~dmy}.items()
            if rows.any()
        }
        self.evidence.update(_consistent(found | self.evidence))
        if (dmy & mdy).any():
            self.ambiguous = f"{excerpt(dates[(dmy & mdy).argmax()])} in {self.source}"

    def parse(self, cells: pa.Array, bad_rows: BadRows) -> dict[str, pa.Array]:
        """Return `time` in float64 seconds, and its rounding error `tick`."""
        exact = self.seconds(cells)
        bad_rows.add(
            ~np.isfinite(exact),
            lambda row: f"the time {excerpt(cells[row].as_py())} is not a date or a number",
        )
        times = np.nan_to_num(exact.astype(np.float64), posinf=0, neginf=0)
        with np.errstate(over="ignore"):
            ticks = np.nan_to_num((exact - times).astype(np.float32))
        return {"time": ids.from_numpy(times), "tick": ids.from_numpy(ticks)}

    def seconds(self, cells: pa.Array) -> np.ndarray:
        """Return each cell's seconds, or NaN where it is no time."""
        if pa.types.is_date(cells.type):
            cells = cells.cast(pa.timestamp("ms"))
        if pa.types.is_timestamp(cells.type):
            return _exact(cells.cast("int64")) / _PER_SECOND[cells.type.unit]
        if not is_text(cells):
            try:
                return _exact(cells)
            except pa.ArrowException:
                raise GrabiError(
                    f"The times in {self.source} are of type {cells.type}, not dates or numbers."
                ) from None
        if self.is_numeric is None:
            self.is_numeric = _are_numbers(cells[:1000].drop_null().to_pylist())
        if (typed := _cast(cells, pa.int64()) if self.is_numeric else _iso(cells)) is not None:
            return self.seconds(typed)
        if self.is_numeric:
            return _exact(pc.if_else(pc.match_substring_regex(cells, NUMBER), cells, None))
        codes = cells.fill_null("").dictionary_encode()
        return self._seconds_of_dates(codes.dictionary)[ids.to_numpy(codes.indices)]

    def _seconds_of_dates(self, dates: pa.Array) -> np.ndarray:
        text, extra = _normalize(dates)
        seconds = _strptime(text, self._formats())
        if (unread := np.flatnonzero(np.isnan(seconds))).size and not self._given_order:
            # These dates may be the first that need an order, or may contradict it.
            self.infer_order(dates.take(unread))
            seconds[unread] = _strptime(text.take(unread), self._formats())
        return seconds.astype(np.longdouble) + extra

    def _formats(self) -> list[str]:
        if self.needs_evidence:
            raise GrabiError(
                f"The date {self.ambiguous} may start with the day or the month. "
                "Set data.date_order=dmy or data.date_order=mdy."
            )
        order = self._given_order or next(iter(_consistent(self.evidence)), "")
        return _FORMATS_BY_ORDER.get(order, []) + _FORMATS


def _consistent(evidence: dict[str, str]) -> dict[str, str]:
    if len(evidence) > 1:
        raise GrabiError(
            f"The date {evidence['dmy']} starts with the day, but {evidence['mdy']} starts with "
            "the month. Save all dates alike, or set data.date_order to make one kind bad rows."
        )
    return evidence


def _are_numbers(sample: Sequence[str]) -> bool | None:
    filled = [cell for cell in sample if cell]
    numbers = sum(bool(re.match(NUMBER, cell)) for cell in filled)
    return 2 * numbers > len(filled) if filled else None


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
