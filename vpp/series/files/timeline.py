"""Works out when each row starts or ends, from stamps, ranges, or dates with numbered hours."""

import re
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from vpp.series.files.cells import Table
from vpp.series.files.choice import Edge, option
from vpp.series.files.clock_changes import RowTimes, on_local_clock
from vpp.series.files.headers import is_end, is_start
from vpp.series.files.layout import Layout
from vpp.series.files.stamps import DAY_MS, HOUR_MS
from vpp.series.files.wall import Wall, moments_ms, read_wall
from vpp.series.files.zones import find_zone, with_named_offsets
from vpp_drivers.errors import InputError

_MOST_BAD_ENDS = 0.05  # of the rows; a day of hours may have one
_EITHER_EDGE = f"Give {option('stamps', 'start')} or {option('stamps', 'end')}."


def read_timeline(table: Table, layout: Layout, series: np.ndarray, blank: np.ndarray) -> RowTimes:
    """`blank` marks the rows with no value, which alone may stand at a time that does not exist."""
    hours = None if layout.clock is None else _hour_numbers(table, layout.clock)
    wall = read_wall(table, layout.stamp)
    day_ms, length_ms = wall.ms, None
    if layout.clock is not None and (timed := day_ms % DAY_MS != 0).any():
        problem = f"it has a time of day, and so has the column {table.spelled(layout.clock)}"
        raise InputError(table.place(int(timed.argmax()), layout.stamp), problem, "Keep the time in one of them.")
    if hours is not None:
        wall, edge, length_ms = _numbered(table, layout, day_ms, hours)
    else:
        wall = wall if layout.clock is None else read_wall(table, layout.clock, day_ms)
        if layout.end is not None:
            wall = replace(wall, end=_ends(table, layout, wall, day_ms))
        edge = _edge(table, layout.clock or layout.stamp, wall)
    if layout.zone_name is not None:
        wall = with_named_offsets(table, layout.zone_name, wall)

    if wall.is_utc.all():
        timeline, zone = RowTimes(wall.ms, edge, "as each stamp states"), ZoneInfo("UTC")
    else:
        zone = find_zone(table, layout, wall)
        timeline = on_local_clock(table, layout, wall, edge, zone, series, blank, hours)
    if wall.end is not None:
        length_ms = _lengths_ms(table, layout, wall, wall.end, timeline.ms, zone, blank)
    return replace(timeline, length_ms=length_ms if timeline.length_ms is None else timeline.length_ms)


def _ends(table: Table, layout: Layout, start: Wall, day_ms: np.ndarray) -> Wall:
    """A row with no end is given its start, and so lasts for the usual step."""
    column = layout.end or ""
    given = table.data[column].is_valid().to_numpy()
    end = read_wall(table.keeping(given), column, None if layout.clock is None else day_ms[given])
    ms, is_utc = start.ms.copy(), start.is_utc.copy()
    ms[given], is_utc[given] = end.ms, end.is_utc
    past_midnight = (layout.clock is not None) & (ms <= start.ms - 2 * HOUR_MS)
    return Wall(ms + DAY_MS * past_midnight, is_utc)


def _hour_numbers(table: Table, column: str) -> np.ndarray | None:
    """None where the cells are times of day. ISO New England calls the repeated hour `02X`."""
    codes, texts = table.categories(column)
    pattern = r"(\d\d?)[x*]?" + ("(?::00(?::00)?)?" if re.search("^he$|(hour|hr)_?end", column) else "")
    numbers = [int(match[1]) for text in texts if (match := re.fullmatch(pattern, text.lower()))]
    if len(numbers) < len(texts):
        return None
    if max(numbers) > 25 or not re.search("h[oreb]|stunde|time|zeit|start|end", column):
        problem = "the rows are numbered, but not as the hours of a day"
        raise InputError(f"{table.name}, column {table.spelled(column)}", problem, "Give times of day, such as 16:30.")
    return np.array(numbers)[codes]


def _numbered(table: Table, layout: Layout, day_ms: np.ndarray, hours: np.ndarray) -> tuple[Wall, Edge, np.ndarray]:
    column = layout.clock or ""
    counted: Edge | None = "start" if hours.min() == 0 else "end" if hours.max() >= 24 else None
    if (edge := _stated_edge(table, column) or counted) is None:
        problem = "the hours could be numbered from 0, by their start, or from 1, by their end"
        raise InputError(f"{table.name}, column {table.spelled(column)}", problem, _EITHER_EDGE)
    wall_ms, length_ms = day_ms + hours * HOUR_MS, HOUR_MS
    if layout.quarter is not None:
        quarter, length_ms = table.numbers(layout.quarter), HOUR_MS // 4
        if (wrong := ~np.isin(quarter, (1, 2, 3, 4))).any():
            place = table.place(int(wrong.argmax()), layout.quarter)
            raise InputError(place, "it is not a quarter of an hour", "Number the quarters from 1 to 4.")
        wall_ms, edge = wall_ms - HOUR_MS * (edge == "end") + (quarter.astype(np.int64) - 1) * length_ms, "start"
    return Wall(wall_ms, np.zeros(len(hours), dtype=bool)), edge, np.full(len(hours), length_ms)


def _stated_edge(table: Table, column: str) -> Edge | None:
    in_header: Edge | None = "end" if is_end(column) else "start" if is_start(column) else None
    return table.choice.stamps or in_header or table.publisher.stamps


def _edge(table: Table, column: str, wall: Wall) -> Edge:
    if wall.end is not None:
        return "start"
    if stated := _stated_edge(table, column):
        return stated
    if table.publisher.short_steps_end and (wall.ms % HOUR_MS).any():
        return "end"
    if wall.is_24 is None or (wall.ms[~wall.is_24] % DAY_MS == 0).any():
        return "start"
    if wall.is_24[wall.ms.argmax()] and 0 < wall.ms.min() % DAY_MS <= HOUR_MS:
        return "end"  # whole days, each up to 24:00
    problem = "24:00 suggests that a stamp is the end of its interval, but nothing else says so"
    raise InputError(table.place(int(wall.is_24.argmax()), column), problem, _EITHER_EDGE)


def _lengths_ms(
    table: Table, layout: Layout, wall: Wall, end: Wall, start_ms: np.ndarray, zone: ZoneInfo, blank: np.ndarray
) -> np.ndarray:
    first_ms, second_ms = (np.where(end.is_utc, end.ms, ms) - start_ms for ms in moments_ms(end.ms, zone))
    length_ms = np.where(first_ms > 0, first_ms, second_ms)
    shown_ms = end.ms - wall.ms  # the first of two hours that both say 02:00 - 03:00 lasts one hour, not two
    by_clock = (shown_ms > 0) & (shown_ms <= HOUR_MS) & (end.is_utc == wall.is_utc)
    length_ms = np.where(by_clock, shown_ms, length_ms)
    # SMARD has put the wrong day on the end of the hour before a clock change. Such a row lasts for the usual step.
    if (wrong := (length_ms <= 0) & (shown_ms != 0) & ~blank).mean() > _MOST_BAD_ENDS:
        place = table.place(int(wrong.argmax()), layout.end or layout.clock or layout.stamp)
        raise InputError(place, "the interval ends before it starts", "Correct one of the two.")
    short_ms = -length_ms % 300_000  # 00:00 - 00:59 means the whole hour
    return np.maximum(length_ms + short_ms * (np.isin(short_ms, (1, 1000, 60_000)) & (length_ms > 240_000)), 0)
