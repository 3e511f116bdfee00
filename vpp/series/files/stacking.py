"""Turns rows in any order into step functions, one for each series."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vpp.series.files.cells import Table
from vpp.series.files.clock_changes import ClashError, RowTimes
from vpp.series.files.layout import find_layout
from vpp.series.files.timeline import read_timeline
from vpp.series.slots import stamp
from vpp.series.steps import Steps


def stack_steps(
    table: Table, columns: Sequence[str], series: np.ndarray, count: int, lone_step_s: float
) -> tuple[list[Steps], RowTimes]:
    """A row of series -1 is passed over. A series of one row shows no step of its own, and is given `lone_step_s`."""
    values = [table.numbers(column) for column in columns]
    timeline = read_timeline(table, find_layout(table), series, np.all([np.isnan(value) for value in values], axis=0))
    if timeline.filler is not None:
        series = np.where(timeline.filler, -1, series)
    rows, series, times_ms = _in_order(series, timeline.ms, count)
    values = [value[rows] for value in values]

    followed, gaps_ms = series[1:] == series[:-1], np.diff(times_ms)
    if len(repeats := 1 + np.flatnonzero(followed & (gaps_ms == 0))):
        for column, value in zip(columns, values, strict=True):
            same = np.isclose(value[repeats], value[repeats - 1], rtol=0, atol=0, equal_nan=True)
            if len(clashes := repeats[~same]):
                at = clashes[0]
                problem = f"{stamp(times_ms[at] / 1000)} comes twice, as {value[at - 1]:g} and {value[at]:g}"
                raise ClashError(table.place(int(rows[at]), column), problem, "Keep one row for each time.")
        rows, series, times_ms, *values = (np.delete(cells, repeats) for cells in (rows, series, times_ms, *values))
        followed, gaps_ms = series[1:] == series[:-1], np.diff(times_ms)

    # A value holds for its series' usual step, or until the next value if that comes sooner.
    first = np.searchsorted(series, np.arange(count + 1, dtype=series.dtype))
    length_ms = np.repeat(_usual_steps_ms(series, gaps_ms, followed, count, round(1000 * lone_step_s)), np.diff(first))
    bounded = slice(None, -1) if timeline.edge == "start" else slice(1, None)
    np.minimum(length_ms[bounded], gaps_ms, out=length_ms[bounded], where=followed)
    if timeline.length_ms is not None:
        length_ms = np.where(timeline.length_ms[rows] > 0, timeline.length_ms[rows], length_ms)
        if (overlaps := followed & (length_ms[bounded] > gaps_ms)).any():
            at = int(overlaps.argmax()) + 1
            problem = f"the interval at {stamp(times_ms[at] / 1000)} overlaps the one before it"
            raise ClashError(table.place(int(rows[at]), columns[0]), problem, "Keep one row for each time.")
    start_ms, end_ms = (
        (times_ms, times_ms + length_ms) if timeline.edge == "start" else (times_ms - length_ms, times_ms)
    )
    return [Steps(first, start_ms, end_ms, value) for value in values], timeline


def _in_order(series: np.ndarray, times_ms: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that belong to a series, by series and then time. Files are mostly in order of time already."""
    narrow = series.astype(np.int16) if count < 2**15 else series  # NumPy sorts 16 bits in linear time
    rows = np.argsort(narrow, kind="stable")[np.count_nonzero(series < 0) :]
    series, times_ms = series[rows], times_ms[rows]
    if ((times_ms[1:] < times_ms[:-1]) & (series[1:] == series[:-1])).any():
        order = np.lexsort((times_ms, series))
        return rows[order], series, times_ms[order]
    return rows, series, times_ms


def _usual_steps_ms(
    series: np.ndarray, gaps_ms: np.ndarray, followed: np.ndarray, count: int, lone_step_ms: int
) -> np.ndarray:
    """The most common spacing of each series' rows."""
    step_ms = np.full(count, lone_step_ms)
    if followed.any():
        runs = np.flatnonzero(np.append(True, (gaps_ms[1:] != gaps_ms[:-1]) | ~followed[1:] | ~followed[:-1]))
        tally = pd.DataFrame({"series": series[runs], "gap": gaps_ms[runs], "rows": np.diff(runs, append=len(gaps_ms))})
        tally = tally[followed[runs]].groupby(["series", "gap"], as_index=False).sum()
        usual = tally.sort_values(["rows", "gap"], ascending=[False, True]).drop_duplicates("series")
        step_ms[usual["series"]] = usual["gap"]
    return step_ms
