"""Times that are written as numbers: find their unit from their size, and convert them."""

import numpy as np

from grabi.config.data import USUAL_TIMES

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
DAY = 86_400
_SERIAL_1970 = 25_569  # a spreadsheet's number for 1 January 1970


def to_seconds(numbers: np.ndarray, unit: str) -> np.ndarray:
    """Convert long doubles to seconds since 1970, keeping their order."""
    if unit == "yyyymmdd":
        return _from_digits(numbers)[0]
    return (numbers - _SERIAL_1970) * DAY if unit == "days" else numbers / PER_SECOND[unit]


def detect_unit(numbers: np.ndarray, preferred: str | None) -> str | None:
    """Return the unit in which most of the numbers are usual dates, if there is one.

    A spreadsheet's days must be `preferred`, because counters and seconds of a day look the same.
    """
    for unit in filter(None, [preferred, "yyyymmdd", *PER_SECOND]):
        share = 0.9 if unit == "yyyymmdd" else 0.5  # other numbers may be such dates by chance
        if np.count_nonzero(are_usual(numbers, unit)) > share * len(numbers):
            return unit
    return None


def are_usual(numbers: np.ndarray, unit: str) -> np.ndarray:
    """Mark the numbers that are dates from 1980 to 2100 in this unit."""
    seconds = to_seconds(numbers, unit)
    usual = (seconds >= USUAL_TIMES[0]) & (seconds < USUAL_TIMES[1])
    return usual & _from_digits(numbers)[1] if unit == "yyyymmdd" else usual


def misfits(numbers: np.ndarray, unit: str) -> np.ndarray:
    """Mark the numbers that cannot belong to a column of usual dates in this unit."""
    if unit == "yyyymmdd":
        return ~_from_digits(numbers)[1]
    rough = numbers.astype(np.float64)
    in_others = [are_usual(rough, other) for other in PER_SECOND if other != unit]
    return np.logical_or.reduce([*in_others, abs(to_seconds(rough, unit)) > 10**12])


def _from_digits(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Read 20240113, perhaps with hours, minutes and seconds. Also mark the valid dates."""
    whole = np.nan_to_num(numbers).clip(0, 10**14 - 1).astype(np.int64)
    padded = whole * 100 ** (3 - np.searchsorted([10**8, 10**10, 10**12], whole, "right"))
    year = padded // 10**10
    month, day, hour, minute, second = (padded // 100**n % 100 for n in range(4, -1, -1))
    months = (12 * (year - 1970) + month.clip(1, 12) - 1).astype("datetime64[M]")
    first, after = ((months + n).astype("datetime64[D]").astype(np.int64) for n in (0, 1))
    valid = (whole == numbers) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)
    valid &= (hour < 24) & (minute < 60) & (second < 60)
    seconds = (first + day - 1) * DAY + hour * 3600 + minute * 60 + second
    return np.where(np.isfinite(numbers), seconds.astype(np.longdouble), np.nan), valid
