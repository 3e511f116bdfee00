"""Finds the columns of a table that say when each row is."""

import re
from dataclasses import dataclass

from vpp.series.files import stamps
from vpp.series.files.cells import Table
from vpp.series.files.choice import option
from vpp.series.files.headers import is_end, is_start, is_time, squashed
from vpp_drivers.errors import InputError, suggest

_REPEAT_FLAGS = ("repeatedhourflag", "dstflag")


@dataclass(frozen=True)
class Layout:
    stamp: str  # a whole stamp, or the date
    clock: str | None = None  # the time of day, or the hour's number
    end: str | None = None  # a whole stamp, or a time of day
    quarter: str | None = None  # the number of the quarter within the hour
    repeat_flag: str | None = None
    zone_name: str | None = None

    @property
    def columns(self) -> list[str]:
        return [column for column in vars(self).values() if column is not None]


def find_layout(table: Table) -> Layout:
    named = [key for key, header in table.headers.items() if is_time(header)]
    if (given := table.choice.time_column) is not None:
        if (key := table.find(given)) is None:
            raise InputError(table.name, f"there is no column {given!r}", suggest(given, table.columns))
        named = [key, *(other for other in named if other != key)]
    kinds = {key: _kind(table, key) for key in named}
    if not {"stamp", "date"} & set(kinds.values()):
        unnamed = {key: _kind(table, key, counts=False) for key in table.columns[:20] if key not in kinds}
        kinds |= {key: found for key, found in unnamed.items() if found in ("stamp", "date")}
    whole, dates, clocks = ([key for key in kinds if kinds[key] == wanted] for wanted in ("stamp", "date", "clock"))
    if given is not None:
        whole, dates = ([key for key in keys if key == named[0] or is_end(key)] for keys in (whole, dates))

    words = {squashed(key): key for key in table.columns}
    flag = next((words[word] for word in _REPEAT_FLAGS if word in words), None)
    zone_name = words.get("timezone") or words.get("tz")
    if whole and (not (dates and clocks) or any(key in named for key in whole)):
        stamp, end = _start_and_end(table, whole)
        return Layout(stamp, None, end, None, flag, zone_name)
    if not dates:
        if named and not clocks:
            return Layout(named[0])  # reading it will name the cell that is wrong
        mend = f"Add a column `time`, or name one with {option('time_column', 'NAME')}; it has "
        raise InputError(
            table.name, "there is no column of dates and times", mend + ", ".join(table.columns[:25]) + "."
        )
    day, last_day = _start_and_end(table, dates)
    quarter = words.get("deliveryinterval") if len(clocks) > 1 else None
    if not (clocks := [key for key in clocks if key != quarter]):
        return Layout(day, end=last_day)
    clock, end = _start_and_end(table, clocks)
    return Layout(day, clock, end, quarter, flag, zone_name)


def _kind(table: Table, column: str, counts: bool = True) -> str | None:
    """`stamp`, `date` or `clock`, by a sample of the column."""
    texts = [stamps.halves(text)[0] for text in table.sample(column)]
    if dated := [text for text in texts if stamps.has_date(text) and (counts or not text.isdigit())]:
        # A spreadsheet gives a date as its midnight.
        timed = any(stamps.has_clock(text) and not re.search(r"[ t]00:00(:00(\.0+)?)?$", text) for text in dated)
        return "stamp" if timed else "date"
    if counts and any(map(stamps.is_count, texts)):
        return "date" if all(len(text) == 5 for text in texts) else "stamp"
    return "clock" if any(map(stamps.is_clock, texts)) else None


def _start_and_end(table: Table, columns: list[str]) -> tuple[str, str | None]:
    """Where the same time is given in UTC and on a local clock, UTC is the one that cannot mislead."""
    columns = [key for key in columns if re.search("utc|gmt", key)] or columns
    ends = [key for key in columns if is_end(key)]
    starts = [key for key in columns if key not in ends] or ends
    starts = [key for key in starts if key == "time"] or [key for key in starts if is_start(key)] or starts
    if len(starts) > 1:
        problem = f"the time could be in any of the columns {', '.join(map(table.spelled, starts))}"
        raise InputError(
            table.name, problem, f"Give {option('time_column', starts[0])} or another, or remove the rest."
        )
    return starts[0], next((key for key in ends if key != starts[0]), None)
