"""The spellings of durations, times of day, zones and other single values."""

import os
import re
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator
from pydantic_core import PydanticCustomError

from vpp_drivers.errors import suggest

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_UNITS_S = {
    name: seconds
    for names, seconds in (
        ("ms", 0.001),
        ("s sec second seconds", 1),
        ("m min minute minutes", 60),
        ("h hr hour hours", 3600),
        ("d day days", 86_400),
    )
    for name in names.split()
}
_LONGEST_PATH_BYTES = 4000  # Linux allows 4,096, and names are added to a folder's path
_LONGEST_NAME_BYTES = 255
_AMOUNT = r"(\d{1,9}(?:\.\d+)?)\s*([a-z]+)\s*"


# An id becomes part of an MQTT topic, an InfluxDB tag and a spreadsheet's cell, and must stay text in each.
SAFE_ID = re.compile(r"(?![=@\-\s]|\.\.?$)[^/+#\\\x00-\x1f\x7f-\x9f\ud800-\udfff]{1,128}(?<!\s)")
ID_MEND = "Use up to 128 characters, with none of / + # \\, no space at an end, no =, - or @ first, and not . or .."


def mistake(problem: str, mend: str, key: str | None = None) -> PydanticCustomError:
    """A validation error with its own words, about `key` of the mapping being checked if one is given."""
    return PydanticCustomError("mistake", "{problem}", {"problem": problem, "mend": mend, "key": key})


def duration_s(value: object) -> float:
    text = str(value).strip().lower()
    if text == "0":
        return 0.0
    if re.match(r"\d{10,}\s*[a-z]", text):
        raise mistake(f"{value!r:.60} is out of range", "Give a shorter time, or a larger unit.")
    parts = re.findall(_AMOUNT, text)
    if not re.fullmatch(f"(?:{_AMOUNT})+", text) or any(unit not in _UNITS_S for _, unit in parts):
        raise mistake(f"{value!r} is not a duration", "Write a number and a unit, such as 30s, 15min or 24h.")
    return round(sum(float(amount) * _UNITS_S[unit] for amount, unit in parts), 3)


def divides(part_s: float, whole_s: float) -> bool:
    return round(1000 * whole_s) % round(1000 * part_s) == 0


def minute_of_day(value: object) -> int:
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::00)?", str(value).strip())
    if match is None or (minute := 60 * int(match[1]) + int(match[2])) > 1440:
        raise mistake(f"{value!r} is not a time of day", "Write it on the 24-hour clock, such as 16:00.")
    return minute


def _zone(value: object) -> ZoneInfo:
    try:
        return ZoneInfo(str(value))
    except (KeyError, ValueError, OSError):
        hint = suggest(str(value), sorted(available_timezones()))
        mend = hint if hint.endswith("?") else "Use an IANA name, such as UTC or Europe/Berlin."
        raise mistake(f"{value!r} is not a time zone", mend) from None


def _path(text: str) -> str:
    spelled = os.fsencode(text)
    if len(spelled) > _LONGEST_PATH_BYTES or any(len(name) > _LONGEST_NAME_BYTES for name in spelled.split(b"/")):
        mend = f"Use at most {_LONGEST_PATH_BYTES:,} bytes, and {_LONGEST_NAME_BYTES} for one folder or file."
        raise mistake("the path is too long", mend)
    return text


def _known(text: str) -> str:
    kind, _, minute = text.partition(" ")
    if kind == "day-ahead" and minute:
        minute_of_day(minute)
    elif text not in ("always", "after-delivery"):
        raise mistake(f"{text!r} does not say when a value is known", "Use always, day-ahead HH:MM or after-delivery.")
    return text


MinuteOfDay = Annotated[int, BeforeValidator(minute_of_day)]
Zone = Annotated[ZoneInfo, PlainValidator(_zone)]
Known = Annotated[str, AfterValidator(_known)]
PathText = Annotated[str, AfterValidator(_path)]
Port = Annotated[int, Field(ge=1, le=65_535)]
Unit = Annotated[int, Field(ge=0, le=255)]
