"""Turns a table with a `time` column into prices or profiles."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vpp.series.prices import Stamped
from vpp.series.profiles import Profiles
from vpp.series.slots import stamp, to_ms
from vpp.series.steps import Steps
from vpp.series.table import Table, column_key
from vpp_drivers.errors import InputError, suggest


def read_series(table: Table, column: str, scale: float, zone: ZoneInfo, lone_step_s: float) -> Stamped:
    """A series of one row shows no step of its own, and is given `lone_step_s`."""
    key = column_key(column)
    if key not in table.columns:
        raise InputError(str(table.path), f"there is no column {column!r}", suggest(key, table.columns))
    table.require("time")
    (steps,) = stack_steps(table, [key], np.zeros(len(table), dtype=np.int32), 1, zone, lone_step_s)
    return Stamped(Steps(steps.first, steps.start_ms, steps.end_ms, steps.value * scale), str(table.path), column)


def read_profiles(table: Table, site_ids: np.ndarray, zone: ZoneInfo, lone_step_s: float) -> Profiles:
    """Rows of sites outside the fleet are passed over."""
    table.require("time", "site", "load_kw", "pv_kw")
    codes, names = table.categories("site")
    if "" in names:
        row = int(np.argmax(names[codes] == ""))
        raise InputError(table.place(row, "site"), "the cell is empty", "Name the site in every row.")
    site = pd.Index(site_ids).get_indexer(pd.Index(names)).astype(np.int32)[codes]
    load_kw, pv_kw = stack_steps(table, ["load_kw", "pv_kw"], site, len(site_ids), zone, lone_step_s)
    return Profiles(str(table.path), site_ids, load_kw, pv_kw)


def read_times(table: Table, column: str, zone: ZoneInfo) -> np.ndarray:
    return _read_times(table, column, np.zeros(len(table), dtype=np.int32), zone) / 1000


def read_events(table: Table, zone: ZoneInfo) -> Steps:
    """1 from each start to its end. The columns are `start` and `end`, or `event_start` and `event_end`."""
    prefix = "event_" if "event_start" in table.columns else ""
    table.require(f"{prefix}start", f"{prefix}end")
    start_ms, end_ms = (to_ms(read_times(table, prefix + name, zone)) for name in ("start", "end"))
    if (backward := end_ms < start_ms).any():
        place = table.place(int(np.argmax(backward)), f"{prefix}end")
        raise InputError(place, "the event ends before it starts", "Correct one of the two.")
    order = np.argsort(start_ms)
    return Steps(np.array([0, len(order)]), start_ms[order], np.maximum.accumulate(end_ms[order]), np.ones(len(order)))


def stack_steps(
    table: Table, columns: Sequence[str], series: np.ndarray, count: int, zone: ZoneInfo, lone_step_s: float
) -> list[Steps]:
    times_ms = _read_times(table, "time", series, zone)
    rows = _in_order(series, times_ms)
    series, times_ms = series[rows], times_ms[rows]
    values = [table.numbers(column)[rows] for column in columns]

    repeats = 1 + np.flatnonzero((series[1:] == series[:-1]) & (times_ms[1:] == times_ms[:-1]))
    if len(repeats):
        for column, value in zip(columns, values, strict=True):
            same = np.isclose(value[repeats], value[repeats - 1], rtol=0, atol=0, equal_nan=True)
            if len(clashes := repeats[~same]):
                at = clashes[0]
                problem = f"{stamp(times_ms[at] / 1000)} comes twice, as {value[at - 1]:g} and {value[at]:g}"
                raise InputError(table.place(int(rows[at]), column), problem, "Keep one row for each time.")
        series, times_ms, *values = (np.delete(column, repeats) for column in (series, times_ms, *values))

    first = np.searchsorted(series, np.arange(count + 1))
    end_ms = times_ms + _durations_ms(series, times_ms, count, round(1000 * lone_step_s))
    return [Steps(first, times_ms, end_ms, value) for value in values]


def _in_order(series: np.ndarray, times_ms: np.ndarray) -> np.ndarray:
    """The rows that belong to a series, by series and then time. Files are mostly in order of time already."""
    rows = np.argsort(series, kind="stable")[np.count_nonzero(series < 0) :]
    if ((np.diff(times_ms[rows]) < 0) & (np.diff(series[rows]) == 0)).any():
        rows = rows[np.lexsort((times_ms[rows], series[rows]))]
    return rows


def _durations_ms(series: np.ndarray, times_ms: np.ndarray, count: int, lone_step_ms: int) -> np.ndarray:
    """A value holds for its series' usual step, or until the next value if that comes sooner."""
    followed = series[1:] == series[:-1]
    owner, gaps_ms = series[1:][followed], np.diff(times_ms)[followed]
    step_ms = np.full(count, lone_step_ms)
    if len(gaps_ms):
        runs = np.flatnonzero(np.diff(owner, prepend=-1) | np.diff(gaps_ms, prepend=-1))
        tally = pd.DataFrame({"series": owner[runs], "gap": gaps_ms[runs], "rows": np.diff(runs, append=len(owner))})
        tally = tally.groupby(["series", "gap"], as_index=False).sum()
        usual = tally.sort_values(["rows", "gap"], ascending=[False, True]).drop_duplicates("series")
        step_ms[usual["series"]] = usual["gap"]
    durations_ms = step_ms[series]
    durations_ms[:-1][followed] = np.minimum(durations_ms[:-1][followed], gaps_ms)
    return durations_ms


def _read_times(table: Table, column: str, series: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    cells = table.data[column]
    if pa.types.is_timestamp(cells.type) and cells.type.tz is not None and not cells.null_count:
        return pc.cast(pc.cast(cells, pa.timestamp("ms", "UTC"), safe=False), pa.int64()).to_numpy()

    codes, texts = table.categories(column)
    readings_ms = np.empty((2, len(texts)), dtype=np.int64)
    for code, text in enumerate(texts):
        try:
            readings_ms[:, code] = _readings_ms(text, zone)
        except InputError as error:
            raise InputError(table.place(int(np.argmax(codes == code)), column), error.problem, error.mend) from None
    times_ms = readings_ms[0][codes]

    # When the clocks go back a local time comes twice; the order of a series' rows says which is which.
    if len(twice := np.flatnonzero((readings_ms[0] != readings_ms[1])[codes])):
        newest_first = times_ms[0] > times_ms[series == series[0]][-1]
        turn = pd.DataFrame({"series": series[twice], "code": codes[twice]}).groupby(["series", "code"])
        second = twice[turn.cumcount(ascending=not newest_first).to_numpy() > 0]
        times_ms[second] = readings_ms[1][codes[second]]
    return times_ms


def _readings_ms(text: str, zone: ZoneInfo) -> tuple[int, int]:
    """The earlier and the later moment that a stamp can mean."""
    try:
        moment = datetime.fromisoformat(text.upper().replace(" UTC", "Z"))
    except ValueError:
        problem = f"{text!r:.60} is not a time in ISO 8601" if text else "the cell is empty"
        raise InputError(
            "", problem, "Write it as 2030-01-31T16:00:00Z, or as 2030-01-31 16:00 in local time."
        ) from None
    earlier, later = (moment.replace(tzinfo=moment.tzinfo or zone, fold=fold).timestamp() for fold in (0, 1))
    if earlier > later:
        problem = f"{text} does not exist in {zone}, where the clocks went forward"
        raise InputError("", problem, "Remove the row, or give the series the timezone that its stamps are in.")
    return round(1000 * earlier), round(1000 * later)
