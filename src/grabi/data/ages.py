"""Find the time that ages count back from, so that a stray date cannot make all other rows old."""

import numpy as np

from grabi.base.errors import GrabiError
from grabi.comm import Group
from grabi.config.data import seconds_of

_DECADE = 10 * 365 * 86_400
_EXAMINED = 1024  # the latest distinct times, among which stray ones are looked for
_SAMPLE_STEP = 64


def usual_end(
    times: np.ndarray, world: Group, half_life: str | None, per_second: float = 1
) -> float:
    """Return the latest of all ranks' times that is no stray. All ranks must call it.

    Strays come after a gap that is ten times the usual one. They are up to a tenth of the rows if
    the gap is over a decade, and a handful if it is over the half-life.
    """
    gathered = world.all_gather(_latest_distinct(times))
    distinct, places = np.unique([t for some, _ in gathered for t in some], return_inverse=True)
    counts = np.bincount(places, [n for _, some in gathered for n in some])[-_EXAMINED:]
    distinct, rows = distinct[-_EXAMINED:], world.all_sum(len(times))

    gaps, later = np.diff(distinct) / per_second, np.cumsum(counts[::-1])[::-1][1:]
    strays = (gaps > _DECADE) & (later <= max(rows // 10, rows > 2))
    if half_life:
        handful = max(min(3, rows // 20), rows // 1000)
        strays |= (gaps > seconds_of(half_life)) & (later <= handful)
    for place in np.flatnonzero(strays):
        if not place or gaps[place] > 10 * np.quantile(gaps[:place], 0.5, method="lower"):
            return distinct[place].item()
    return distinct[-1].item()


def _latest_distinct(times: np.ndarray) -> list[list]:
    """The latest distinct times, and the number of rows at each."""
    # A sample bounds them from below, which saves sorting all rows.
    sample = np.unique(times[::_SAMPLE_STEP])
    if len(sample) >= _EXAMINED:
        times = times[times >= sample[-_EXAMINED]]
    return [some[-_EXAMINED:].tolist() for some in np.unique(times, return_counts=True)]


def user_ends(seconds: np.ndarray, users: np.ndarray, count: int) -> np.ndarray:
    """Return each user's latest time, passing over a few that come a decade after the rest."""

    def latest(among: np.ndarray | slice) -> np.ndarray:
        ends = np.full(count, -np.inf)
        np.maximum.at(ends, users[among], seconds[among])
        return ends

    ends = latest(slice(None))
    is_earlier = seconds < ends[users] - _DECADE
    earlier_ends = latest(is_earlier)
    are_few = 2 * np.bincount(users, is_earlier, count) >= np.bincount(users, minlength=count)
    late_starts = ends.copy()
    np.minimum.at(late_starts, users[~is_earlier], seconds[~is_earlier])
    return np.where(are_few & (late_starts > earlier_ends + _DECADE), earlier_ends, ends)


def unit_question(key: str, first: float, last: float) -> GrabiError:
    """Build the error for a `key` that needs dates, where the times have no known unit."""
    return GrabiError(
        f"{key} needs dates, but the times are numbers from {first:.15g} to {last:.15g}. Set "
        "data.time_unit to s, ms, us or ns, or to days for a spreadsheet's dates."
    )
