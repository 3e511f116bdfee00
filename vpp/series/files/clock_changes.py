"""Places local stamps in time, where the clocks skip an hour or show it twice."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from vpp.series.files.cells import Table
from vpp.series.files.choice import Edge, option
from vpp.series.files.layout import Layout
from vpp.series.files.stamps import DAY_MS, HOUR_MS
from vpp.series.files.wall import Wall, moments_ms
from vpp_drivers.errors import InputError


class ClashError(InputError):
    """Rows compete for one time, perhaps because they belong to different series."""


@dataclass(frozen=True)
class RowTimes:
    """One value a row."""

    ms: np.ndarray
    edge: Edge
    zone: str  # for people
    length_ms: np.ndarray | None = None  # where the file says; 0 for a row that does not
    filler: np.ndarray | None = None  # rows for a time that the clocks skipped


def on_local_clock(
    table: Table,
    layout: Layout,
    wall: Wall,
    edge: Edge,
    zone: ZoneInfo,
    series: np.ndarray,
    blank: np.ndarray,
    hours: np.ndarray | None,
) -> RowTimes:
    first_ms, second_ms = (np.where(wall.is_utc, wall.ms, ms) for ms in moments_ms(wall.ms, zone))
    skipped = first_ms > second_ms
    if edge == "end":
        # An interval that ends as the clocks change may be stamped by the old clock, as hour-ending tables are.
        old_first_ms, old_second_ms = (ms + 1 for ms in moments_ms(wall.ms - 1, zone))
        skipped &= (old_first_ms > old_second_ms) | table.publisher.always_24_hours & _has_next_hour(wall.ms, skipped)
        last = (old_first_ms < old_second_ms) & (first_ms == second_ms) & ~wall.is_utc
        if hours is not None or pd.DataFrame({"series": series[last], "ms": wall.ms[last]}).duplicated().any():
            twice = ((old_first_ms < old_second_ms) | (first_ms < second_ms)) & ~wall.is_utc
            first_ms, second_ms = np.where(twice, old_first_ms, first_ms), np.where(twice, old_second_ms, second_ms)
    ms, length_ms = first_ms.copy(), None
    if (twice := first_ms < second_ms).any():
        flagged = None if layout.repeat_flag is None else table.flags(layout.repeat_flag) == 1
        later = _second_turns(table, layout, wall.ms, twice, series) if flagged is None else twice & flagged
        if table.publisher.always_24_hours and hours is not None and not later.any():
            later, length_ms = twice, HOUR_MS * (1 + twice)
        ms[later] = second_ms[later]
    if hours is not None and edge == "end":
        counted, counted_ms = _counted_from_midnight(wall.ms - hours * HOUR_MS, hours, zone)
        ms[counted], skipped = counted_ms[counted], skipped & ~counted
    if not table.publisher.always_24_hours and (wrong := skipped & ~blank & (series >= 0)).any():
        row, column = int(wrong.argmax()), layout.clock or layout.stamp
        problem = f"{np.datetime64(int(wall.ms[row]), 'ms').item():%F %R} does not exist in {zone}"
        mend = f"Remove the row, or give the zone that the stamps are in, as in {option('timezone', 'Etc/GMT-1')}."
        raise InputError(table.place(row, column), f"{problem}, where the clocks went forward", mend)
    return RowTimes(ms, edge, str(zone), length_ms, skipped if skipped.any() else None)


def _has_next_hour(wall_ms: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.isin(wall_ms, wall_ms[rows][np.isin(wall_ms[rows] + HOUR_MS, wall_ms)])


def _counted_from_midnight(day_ms: np.ndarray, hours: np.ndarray, zone: ZoneInfo) -> tuple[np.ndarray, np.ndarray]:
    """The rows of days whose hours run 1 to 23 or 1 to 25 as the clocks change, and each row's end by that count."""
    midnight_ms, next_ms = (moments_ms(day_ms + shift_ms, zone)[0] for shift_ms in (0, DAY_MS))
    day_h, last_hour = (next_ms - midnight_ms) // HOUR_MS, pd.Series(hours).groupby(day_ms).transform("max").to_numpy()
    return (day_h != 24) & (last_hour == day_h), midnight_ms + hours * HOUR_MS


def _second_turns(
    table: Table, layout: Layout, wall_ms: np.ndarray, twice: np.ndarray, series: np.ndarray
) -> np.ndarray:
    """When the clocks go back a local time comes twice; the order of a series' rows says which is which."""
    day = wall_ms // DAY_MS
    rows = np.flatnonzero(np.isin(day, np.unique(day[twice])) & (series >= 0))
    night = pd.DataFrame({"series": series[rows], "day": day[rows], "ms": wall_ms[rows]}, index=rows)
    days, readings = night.groupby(["series", "day"])["ms"], night.groupby(["series", "ms"])
    forward = days.transform("first") <= days.transform("last")
    second = twice[rows] & (readings.cumcount().where(forward, readings.cumcount(ascending=False)) > 0)

    def backward(ms: pd.Series) -> pd.Series:
        steps_ms = ms.groupby([night["series"], night["day"]]).diff() * np.where(forward, 1, -1)
        return (steps_ms < 0).groupby([night["series"], night["day"]]).transform("any")

    # In order either as the clock shows it, or as time ran: with the second turn and all after it an hour on.
    after = night["ms"] > night["ms"].where(twice[rows]).groupby(night["day"]).transform("max")
    if (unsorted := second & backward(night["ms"]) & backward(night["ms"] + HOUR_MS * (second | after))).any():
        problem = (
            "this local time comes twice as the clocks go back, and the rows are in no order that says which is which"
        )
        place = table.place(int(rows[unsorted.to_numpy().argmax()]), layout.clock or layout.stamp)
        raise ClashError(place, problem, "Put the rows in order of time, or add the offset from UTC to the stamps.")
    later = np.zeros(len(twice), dtype=bool)
    later[rows] = second
    return later
