"""Finds the time zone of a table's stamps."""

import re
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np

from vpp.series.files.cells import Table
from vpp.series.files.choice import option
from vpp.series.files.headers import column_key
from vpp.series.files.layout import Layout
from vpp.series.files.stamps import HOUR_MS, OFFSETS_H
from vpp.series.files.wall import Wall
from vpp_drivers.errors import InputError

_HEADER_ZONES = {
    "utc|gmt": "UTC",
    "ces?t|mes?z": "Europe/Brussels",
    "ees?t": "Europe/Helsinki",
    "wes?t": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "ppt": "America/Los_Angeles",
    "aest": "Etc/GMT-10",
}
_IN_TITLE = re.compile(r"(?:time ?zone|zeitzone|times? (?:are |is )?in)\W+(\S+)", re.IGNORECASE)
# People write EST both for the fixed offset and for New York's clock. An offset that was not understood is as unclear.
_UNCLEAR = re.compile(r"(?:^|_)(?:[ecmp][sd]?t|bst|aedt|ist|jst|utc|gmt)(?:$|_)")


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
    choice, header = table.choice, " ".join(table.spelled(key) for key in (layout.stamp, layout.clock) if key)
    title = "".join(_IN_TITLE.findall(" ".join(table.titles))[:1])
    if zone := _named_in(header) or choice.zone or _zone_in_column(table, layout.zone_name) or _named_in(title):
        return zone
    if table.publisher.zone is not None:
        return ZoneInfo(table.publisher.zone)
    if choice.default_zone is not None and not _UNCLEAR.search(column_key(f"{header} {title}")):
        return choice.default_zone
    mend = f"Give {option('timezone', 'Europe/Berlin')} or whichever zone the stamps are in."
    raise InputError(table.place(int(wall.is_utc.argmin()), layout.stamp), "the stamp's time zone is unknown", mend)


def _named_in(text: str) -> ZoneInfo | None:
    if region := re.search(r"[A-Z][a-z]+(/[A-Z][\w+-]+)+", text):
        with suppress(KeyError, ValueError, OSError):  # `Date/Time` is no zone
            return ZoneInfo(region[0])
    if shifted := re.search(r"(?:utc|gmt) ?([+-]\d\d?)(:?[1-9]0|:?45)?", text.lower()):
        hours = int(shifted[1])
        return ZoneInfo(f"Etc/GMT{-hours:+d}") if abs(hours) <= 12 and not shifted[2] else None
    words = column_key(text)
    names = (name for p, name in _HEADER_ZONES.items() if re.search(rf"(?:^|_|time|hour|stamp)(?:{p})(?:$|_)", words))
    return next(map(ZoneInfo, names), None)


def _zone_in_column(table: Table, column: str | None) -> ZoneInfo | None:
    if column is None:
        return None
    try:
        (name,) = set(table.texts(column))
        return ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        place = f"{table.name}, column {table.spelled(column)}"
        raise InputError(place, "it does not name one time zone", f"Give {option('timezone', 'ZONE')}.") from None
