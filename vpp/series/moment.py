"""Reads one time that a user typed."""

from datetime import datetime
from zoneinfo import ZoneInfo

from vpp_drivers.errors import InputError
from vpp_drivers.ranges import YEAR, YEAR_MEND


def parse_time(text: str, zone: ZoneInfo, place: str) -> float:
    """A time with no offset is in the configuration's zone."""
    mend = "Write it as 2030-01-31T16:00:00Z, or with an offset such as +01:00."
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        raise InputError(place, f"{text!r} is not a time", mend) from None
    if YEAR.excludes(moment.year):
        raise InputError(place, f"the year {moment.year} is out of range", YEAR_MEND)
    earlier, later = (moment.replace(tzinfo=moment.tzinfo or zone, fold=fold).timestamp() for fold in (0, 1))
    if earlier != later:
        raise InputError(place, f"{text} {'comes twice' if earlier < later else 'does not exist'} in {zone}", mend)
    return earlier
