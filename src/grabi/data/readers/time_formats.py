"""Settle how the files of one log write their times: the order of day and month, and the unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

from grabi.base.errors import GrabiError
from grabi.comm import Group
from grabi.data.readers.base import Share
from grabi.data.readers.dates import TimeParser, year_first_votes
from grabi.data.readers.log_schema import LogSchema
from grabi.data.readers.time_zones import Zones


@dataclass(frozen=True)
class TimeFormat:
    """What the rows of a log show of how its times are written.

    `zones` fills up as they are read.
    """

    order: str | None = None
    unit: str | None = None
    has_numbers: bool = False
    zones: Zones = field(default_factory=Zones)


def settle_times(shares: Sequence[Share], world: Group) -> TimeFormat:
    """Give each file its order and its unit. All ranks must call it.

    A file's own rows decide, and are read on until they do. Otherwise the other files decide.
    """
    parsers = [cast(LogSchema, share.reader.schema).times for share in shares]
    with world.sharing_errors():
        for (reader, part, parts), parser in zip(shares, parsers, strict=True):
            for rows in reader.raw_rows(part, parts) if parser.needs_evidence else ():
                parser.infer(cast(LogSchema, reader.schema).with_partition_keys(rows.cells)["time"])
                if not parser.needs_evidence:
                    break

    mine = [[one.source, one.evidence, one.detected_unit, one.is_numeric] for one in parsers]
    files = [file for some in world.all_gather(mine) for file in some]
    evidence: dict[str, dict[str, str]] = {}
    for source, found, _, _ in files:  # several ranks may have parts of one file
        evidence[source] = found | evidence.get(source, {})
    orders = {order for found in evidence.values() for order in found}
    unit = next((unit for _, _, unit, _ in files if unit), None)

    _require_no_year_first(parsers, world)

    zones = Zones()
    for parser in parsers:
        parser.settle(evidence[parser.source], orders, unit, zones)
    return TimeFormat(
        min(orders) if len(orders) == 1 else None,
        unit,
        any(is_numeric for *_, is_numeric in files),
        zones,
    )


def _require_no_year_first(parsers: list[TimeParser], world: Group) -> None:
    mine = sorted({date for parser in parsers for date in parser.short_dates})
    dates = {date for some in world.all_gather(mine) for date in some}
    if year_first_votes(dates) > 0:
        raise GrabiError(
            f"Dates such as {max(dates)!r} may start with the year. "
            "Set data.date_order to ymd, dmy or mdy."
        )
