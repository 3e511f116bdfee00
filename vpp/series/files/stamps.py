"""Reads one stamp in any common spelling, as a reading of the clock and perhaps an offset from UTC."""

import re
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from typing import Any, NamedTuple, TypeVar

from vpp.series.files.choice import DateOrder

HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
OFFSETS_H = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "aest": 10, "aedt": 11},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_MONTHS = ("jan", "feb", "mar|mär|mrz", "apr", "may|mai", "jun", "jul", "aug", "sep", "oct|okt", "nov", "dec|dez")
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? )?"
_DATES = [
    re.compile(_WEEKDAY + pattern + r"(?:$|(?:t|_|,? (?:at |- )?|:)(?P<clock>.+))")
    for pattern in (
        r"(?P<year>\d{4})[-/.] ?(?P<month>\d\d?)[-/.] ?(?P<day>\d\d?)",
        r"(?P<one>\d\d?)(?P<mark>[-/.]) ?(?P<two>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-zä]{3,9})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-zä]{3,9})\.?[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ](?P<year>\d{4})",
        r"(?P<compact>)(?P<year>(?:19|2[01])\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<one>\d\d?)(?P<mark>/)(?P<two>\d\d?)(?P<year>)",
    )
]
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?:uhr|h)?"
    r"(?:(?P<half>[ap])\.?m\.?)? ?\(?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
)
_RANGE = re.compile(r" (?:-|to|bis) |\s?\u2013\s?|(?<=z)/")
_CLOCK_RANGE = re.compile(r"(\d\d?(?::\d\d)?)-(\d\d?(?::\d\d)?)")
_EPOCH = date(1970, 1, 1)
SPREADSHEET_EPOCH_DAYS = 25_569
COUNT = r"[3-7]\d{4}([.,]\d+)?|[1-4]\d{9}(\d{3}){0,3}(\.\d+)?|1\.\d+e\+(0?9|12)"

T = TypeVar("T")


class Stamp(NamedTuple):
    """Holds numbers for one stamp, or arrays for many."""

    wall_ms: Any  # since 1970 on its own clock; for a time of day, since midnight
    offset_ms: Any = None  # None where it states no offset
    is_24: Any = False  # spelled as 24:00


class NoYearError(ValueError):
    pass


def tidy(text: str) -> str:
    return re.sub(r"^(\d{8})(\d{4}|\d{6})$", r"\1t\2", " ".join(text.lower().split()))


def halves(text: str) -> list[str]:
    """The start and the end of a range, or else the one stamp."""
    text = tidy(text)
    if hours := _CLOCK_RANGE.fullmatch(text):
        return list(hours.groups())
    parts = _RANGE.split(text, maxsplit=1)
    return [text] if has_date(parts[0]) and not has_clock(parts[0]) and not has_date(parts[-1]) else parts


def date_parts(text: str) -> dict[str, str] | None:
    return next((match.groupdict() for pattern in _DATES if (match := pattern.fullmatch(text))), None)


def clock_parts(text: str) -> dict[str, str] | None:
    match = _CLOCK.fullmatch(text)
    return match.groupdict() if match and (not match["zone"] or match["zone"] in OFFSETS_H) else None


def has_date(text: str) -> bool:
    return date_parts(text) is not None


def has_clock(text: str) -> bool:
    return bool((date_parts(text) or {}).get("clock"))


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def is_count(text: str) -> bool:
    """Seconds or their fractions since 1970, or a spreadsheet's days since 1900."""
    return bool(re.fullmatch(COUNT, text))


def shown_order(texts: Iterable[str]) -> tuple[DateOrder | None, str | None]:
    """The order of day and month if some date proves it, and a date that the order would change."""
    doubtful, dotted = None, False
    for text in texts:
        if (parts := date_parts(text)) and "one" in parts:
            one, two = int(parts["one"]), int(parts["two"])
            if max(one, two) > 12:
                return "dmy" if one > 12 else "mdy", None
            dotted |= parts["mark"] == "."  # no country writes the month first with dots
            doubtful = doubtful or (text if one != two else None)
    return "dmy" if dotted else None, doubtful


def read_stamp(text: str, order: DateOrder | None, year: int | None) -> Stamp:
    """Raises ValueError."""
    if (parts := date_parts(text)) is None:
        return _read_count(text)
    years, month, day_of_month = year_month_day(parts, order)
    if years:
        year = int(years) + (2000 if len(years) == 2 else 0)
    if year is None:
        raise NoYearError(text)
    day = date(year, month_number(month), int(day_of_month))
    clock = read_clock(parts["clock"]) if parts["clock"] else Stamp(0)
    return clock._replace(wall_ms=clock.wall_ms + (day - _EPOCH) // timedelta(milliseconds=1))


def year_month_day(parts: Mapping[str, T], order: DateOrder | None) -> tuple[T, T, T]:
    if "one" not in parts:
        return parts["year"], parts["month"], parts["day"]
    one, two, last = parts["one"], parts["two"], parts["year"]
    return {"mdy": (last, one, two), "ymd": (one, two, last)}.get(order or "", (last, two, one))


def month_number(text: str) -> int:
    """Takes a number or a name. Raises ValueError."""
    return int(text) if text.isdecimal() else _named_month(text)


def _named_month(text: str) -> int:
    for number, name in enumerate(_MONTHS, 1):
        if re.match(name, text):
            return number
    raise ValueError(text)


def read_clock(text: str) -> Stamp:
    """Raises ValueError."""
    if (parts := clock_parts(text)) is None:
        raise ValueError(text)
    hour, minute = int(parts["hour"]), int(parts["minute"] or 0)
    second = float((parts["second"] or "0").replace(",", "."))
    if parts["half"]:
        if hour > 12:
            raise ValueError(text)
        hour = hour % 12 + 12 * (parts["half"] == "p")
    wall_ms = hour * HOUR_MS + minute * 60_000 + round(1000 * second)
    if minute > 59 or second >= 60 or wall_ms > DAY_MS or int(parts["hours"] or 0) > 14:
        raise ValueError(text)
    offset = offset_ms(parts["zone"], parts["sign"], int(parts["hours"] or 0), int(parts["minutes"] or 0))
    return Stamp(wall_ms, offset, hour == 24)


def offset_ms(zone: str, sign: str, hours: Any, minutes: Any) -> Any:
    """Takes numbers or arrays. Returns None for a stamp with neither a zone nor a sign."""
    if sign:
        return int(sign + "1") * (hours * HOUR_MS + minutes * 60_000)
    return OFFSETS_H[zone] * HOUR_MS if zone else None


def end_after(start: Stamp, clock: Stamp) -> Stamp:
    """Returns the end of a range that gives only a time of day for it."""
    wall_ms = start.wall_ms - start.wall_ms % DAY_MS + clock.wall_ms
    past_midnight = wall_ms <= start.wall_ms - 2 * HOUR_MS  # less than that is the clocks going back
    return Stamp(wall_ms + DAY_MS * past_midnight, start.offset_ms if clock.offset_ms is None else clock.offset_ms)


def _read_count(text: str) -> Stamp:
    if not is_count(text):
        raise ValueError(text)
    count = float(text.replace(",", "."))
    if count < 1e5:
        return Stamp(1000 * round((count - SPREADSHEET_EPOCH_DAYS) * 86_400))
    while count > 1e10:
        count /= 1000
    return Stamp(round(1000 * count), 0)
