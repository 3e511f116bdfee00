"""Reads one stamp in any common spelling, as a reading of the clock and perhaps an offset from UTC."""

import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import NamedTuple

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
        r"(?P<year>(?:19|2[01])\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<one>\d\d?)(?P<mark>/)(?P<two>\d\d?)(?P<year>)",
    )
]
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?:uhr|h)?"
    r"(?:(?P<half>[ap])\.?m\.?)? ?\(?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
)
_RANGE = re.compile(r" (?:-|to|bis) |\s?\u2013\s?|(?<=z)/")
_CLOCK_RANGE = re.compile(r"(\d\d?(?::\d\d)?)-(\d\d?(?::\d\d)?)")
_EPOCH, _SPREADSHEET_EPOCH_DAYS = date(1970, 1, 1), 25_569


class Stamp(NamedTuple):
    wall_ms: int  # since 1970 on its own clock; for a time of day, since midnight
    offset_ms: int | None = None
    is_24: bool = False  # spelled as 24:00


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


def _date_parts(text: str) -> dict[str, str] | None:
    return next((match.groupdict() for pattern in _DATES if (match := pattern.fullmatch(text))), None)


def has_date(text: str) -> bool:
    return _date_parts(text) is not None


def has_clock(text: str) -> bool:
    return bool((_date_parts(text) or {}).get("clock"))


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def is_count(text: str) -> bool:
    """Seconds or their fractions since 1970, or a spreadsheet's days since 1900."""
    return bool(re.fullmatch(r"[3-7]\d{4}([.,]\d+)?|[1-4]\d{9}(\d{3}){0,3}(\.\d+)?|1\.\d+e\+(0?9|12)", text))


def shown_order(texts: Iterable[str]) -> tuple[DateOrder | None, str | None]:
    """The order of day and month if some date proves it, and a date that the order would change."""
    doubtful, dotted = None, False
    for text in texts:
        if (parts := _date_parts(text)) and "one" in parts:
            one, two = int(parts["one"]), int(parts["two"])
            if max(one, two) > 12:
                return "dmy" if one > 12 else "mdy", None
            dotted |= parts["mark"] == "."  # no country writes the month first with dots
            doubtful = doubtful or (text if one != two else None)
    return "dmy" if dotted else None, doubtful


def read_stamp(text: str, order: DateOrder | None, year: int | None) -> Stamp:
    """Raises ValueError."""
    if (parts := _date_parts(text)) is None:
        return _read_count(text)
    if "one" in parts:
        one, two, last = parts["one"], parts["two"], parts["year"]
        fields = {"mdy": (last, one, two), "ymd": (one, two, last)}.get(order or "", (last, two, one))
        parts |= dict(zip(("year", "month", "day"), fields, strict=True))
    if parts["year"]:
        year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
    if year is None:
        raise NoYearError(text)
    named = (number for number, name in enumerate(_MONTHS, 1) if re.match(name, parts["month"]))
    day = date(year, next(named, None) or int(parts["month"]), int(parts["day"]))
    clock = read_clock(parts["clock"]) if parts["clock"] else Stamp(0)
    return clock._replace(wall_ms=clock.wall_ms + (day - _EPOCH) // timedelta(milliseconds=1))


def read_clock(text: str) -> Stamp:
    """Raises ValueError."""
    if not (parts := _CLOCK.fullmatch(text)) or (parts["zone"] and parts["zone"] not in OFFSETS_H):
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
    offset_ms = OFFSETS_H[parts["zone"]] * HOUR_MS if parts["zone"] else None
    if parts["sign"]:
        offset_ms = int(parts["sign"] + "1") * (int(parts["hours"]) * HOUR_MS + int(parts["minutes"] or 0) * 60_000)
    return Stamp(wall_ms, offset_ms, hour == 24)


def _read_count(text: str) -> Stamp:
    if not is_count(text):
        raise ValueError(text)
    count = float(text.replace(",", "."))
    if count < 1e5:
        return Stamp(1000 * round((count - _SPREADSHEET_EPOCH_DAYS) * 86_400))
    while count > 1e10:
        count /= 1000
    return Stamp(round(1000 * count), 0)
