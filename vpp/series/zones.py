"""Finds the time zone of a table's stamps."""

import re
from zoneinfo import ZoneInfo

import numpy as np

from vpp.series.cells import Table
from vpp.series.choice import option
from vpp.series.layout import Layout
from vpp.series.stamps import HOUR_MS, OFFSETS_H
from vpp.series.wall import Wall
from vpp_drivers.errors import InputError

_HEADER_ZONES = {
    "utc|gmt": "UTC",
    "ces?t|mes?z": "Europe/Brussels",
    "ees?t": "Europe/Helsinki",
    "wes?t": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "ppt": "America/Los_Angeles",
    "est": "Etc/GMT+5",
    "aest": "Etc/GMT-10",
}


def with_named_offsets(table: Table, column: str, wall: Wall) -> Wall:
    """A column that says EST or EDT for each row."""
    codes, names = table.categories(column)
    if not all(name.lower() in OFFSETS_H for name in names):
        return wall
    offset_ms = HOUR_MS * np.array([OFFSETS_H[name.lower()] for name in names])[codes]

    def in_utc(local: Wall) -> Wall:
        return Wall(local.ms - offset_ms * ~local.is_utc, np.ones(len(codes), bool), local.end and in_utc(local.end))

    return in_utc(wall)


def find_zone(table: Table, layout: Layout, wall: Wall) -> ZoneInfo:
    headers = " ".join(key for key in (layout.stamp, layout.clock) if key)
    if shifted := re.search(r"(?:utc|gmt) ?([+-]\d\d?)(?::00)?(?![\d:])", table.spelled(layout.stamp).lower()):
        if abs(hours := int(shifted[1])) <= 12:
            return ZoneInfo(f"Etc/GMT{-hours:+d}")
    elif not re.search(r"(utc|gmt)_\d", headers):
        for pattern, name in _HEADER_ZONES.items():
            if re.search(rf"(?:^|[_ ]|time|hour|stamp)(?:{pattern})(?:$|[_ ])", headers):
                return ZoneInfo(name)
    habit = None if table.publisher.zone is None else ZoneInfo(table.publisher.zone)
    if zone := table.choice.zone or _zone_in_column(table, layout.zone_name) or habit or table.choice.default_zone:
        return zone
    mend = f"Give {option('timezone', 'Europe/Berlin')} or whichever zone the stamps are in."
    raise InputError(table.place(int(wall.is_utc.argmin()), layout.stamp), "the stamp's time zone is unknown", mend)


def _zone_in_column(table: Table, column: str | None) -> ZoneInfo | None:
    if column is None:
        return None
    try:
        (name,) = set(table.texts(column))
        return ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        place = f"{table.name}, column {table.spelled(column)}"
        raise InputError(place, "it does not name one time zone", f"Give {option('timezone', 'ZONE')}.") from None
