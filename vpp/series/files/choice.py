"""The options that settle what a file leaves open."""

from dataclasses import dataclass
from typing import Literal
from zoneinfo import ZoneInfo

DateOrder = Literal["dmy", "mdy", "ymd"]
Edge = Literal["start", "end"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class Choice:
    column: str | None = None
    where: tuple[tuple[str, str], ...] = ()
    zone: ZoneInfo | None = None  # of stamps whose zone the file does not state; it outranks a publisher's habit
    default_zone: ZoneInfo | None = None  # the last resort
    unit: str | None = None
    time_column: str | None = None
    date_order: DateOrder | None = None
    stamps: Edge | None = None
    year: int | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None


def option(name: str, value: str) -> str:
    """An option for a message, in both of its spellings."""
    typed = f"'{value}'" if " " in value else value
    configured = "{" + value.replace("=", ": ", 1) + "}" if name == "where" else value
    return f"`{name}: {configured}` (--{name.replace('_', '-')} {typed})"
