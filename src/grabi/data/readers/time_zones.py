"""The time zones of a column, by which a time without a zone is placed among its rows."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.comm import Group
from grabi.data import ids

_HOUR = 3600
#: The hours east of UTC of common zones. CST is North America's, as in e-mail.
# fmt: off
NAMED_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "aest": 10,
    "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7,
    "mdt": -6, "pst": -8, "pdt": -7,
}
# fmt: on
_NAME = rf"(?i)(?::\d\d(?:[.,]\d+)?|[ap]\.?m\.?|t\d{{6}})[ \pZ]*(?P<name>{'|'.join(NAMED_ZONES)})\b"
_OFFSET = r"(?P<hours>[+-]\d\d):?(?P<minutes>\d\d)?(?:/|$)"


def written_offsets(text: pa.Array) -> np.ndarray:
    """Return the seconds east of UTC that an ending such as +09:00 gives, or NaN."""
    found = pc.extract_regex(text, _OFFSET)
    hours, minutes = (pc.struct_field(found, name) for name in ("hours", "minutes"))
    hours, minutes = (
        part.cast("float64").to_numpy(zero_copy_only=False)
        for part in (hours, pc.utf8_lpad(minutes, 1, "0"))
    )
    return _HOUR * hours + np.copysign(60 * minutes, hours)


def named_offsets(text: pa.Array) -> np.ndarray:
    """Return the seconds east of UTC that a name such as CET gives, or NaN."""
    names = pc.ascii_lower(pc.struct_field(pc.extract_regex(text, _NAME), "name"))
    places = pc.index_in(names, ids.text_of([*NAMED_ZONES])).fill_null(-1)
    return _HOUR * np.array([*NAMED_ZONES.values(), np.nan])[ids.to_numpy(places)]


@dataclass
class Zones:
    """The zones that one rank has met in a log. Threads may add to it."""

    #: Of typed columns, such as Asia/Tokyo.
    names: set[str] = field(default_factory=set)
    #: Of text, as complex numbers: an hour on the local clock, and an offset that was used in it.
    offsets: list[np.ndarray] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.names or self.offsets)

    def add(self, seconds: np.ndarray, offsets: np.ndarray) -> None:
        """Note the offsets of some times. NaN stands for none."""
        hours = (seconds.astype(np.float64) + offsets) // _HOUR
        for offset in np.unique(offsets[np.isfinite(hours)]):
            some = np.unique(hours[(offsets == offset) & np.isfinite(hours)])
            self.offsets.append(some + 1j * offset)

    def offset_at(self, local: float, world: Group) -> float:
        """Return the log's offset at a time on its local clock. All ranks must call it.

        A log from several zones has no clock of its own, and goes by UTC.
        """
        names = {name for some in world.all_gather(sorted(self.names)) for name in some}
        if names:
            clock = pa.array([int(local)], pa.timestamp("s"))
            placed = (
                pc.assume_timezone(clock, name, ambiguous="earliest", nonexistent="latest")
                for name in names
            )
            found = {int(local) - one[0].value for one in placed}
            return found.pop() if len(found) == 1 else 0
        mine = np.unique(np.concatenate([np.zeros(0, complex), *self.offsets]))
        gathered = world.all_gather([mine.real.tolist(), mine.imag.tolist()])
        pairs = {pair for some in gathered for pair in zip(*some, strict=True)}
        if not pairs:
            return 0
        usual = Counter(sorted(offset for _, offset in pairs)).most_common(1)[0][0]
        # Daylight saving moves a zone by an hour, so the nearest row decides.
        own = [
            (abs(hour + 0.5 - local / _HOUR), offset)
            for hour, offset in pairs
            if abs(offset - usual) <= _HOUR
        ]
        return min(own)[1] if len(own) >= 0.9 * len(pairs) else 0
