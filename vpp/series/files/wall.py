"""Reads a column of stamps as the clock on the wall showed them, and places those readings in a zone."""

from contextlib import suppress
from dataclasses import dataclass
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vpp.series.files import stamps
from vpp.series.files.cells import Table
from vpp.series.files.choice import DateOrder, option
from vpp.series.files.stamps import DAY_MS, Stamp
from vpp.series.slots import DAY_S, utc_offset_s
from vpp_drivers.errors import InputError
from vpp_drivers.ranges import TIME, YEAR

_A_LEAP_YEAR = 2028
_EXAMPLE = "Write it as 2030-01-31T16:00:00Z, or as 2030-01-31 16:00 in local time."


@dataclass(frozen=True)
class Wall:
    """One value a row. A stamp that states its offset is in UTC already."""

    ms: np.ndarray
    is_utc: np.ndarray
    end: "Wall | None" = None  # where a cell is a range
    is_24: np.ndarray | None = None  # where some cell says 24:00


def read_wall(table: Table, column: str, day_ms: np.ndarray | None = None) -> Wall:
    """With `day_ms`, the cells are times of day on those days."""
    wall = _typed(table.data[column]) if day_ms is None else None
    wall = wall or _written(table, column, day_ms)
    for ms in (wall.ms,) if wall.end is None else (wall.ms, wall.end.ms):
        if TIME.excludes(ms.min() / 1000) or TIME.excludes(ms.max() / 1000):
            place = table.place(int(np.argmax(TIME.excludes(ms / 1000))), column)
            raise InputError(place, f"the time is not between {YEAR.low} and {YEAR.high + 1}", _EXAMPLE)
    return wall


def moments_ms(wall_ms: np.ndarray, zone: ZoneInfo) -> tuple[np.ndarray, np.ndarray]:
    """Each reading by the offset before and after a change of the clocks; they differ only at the change.

    The first is the earlier where the reading comes twice, and the later where the clocks skip it.
    """
    quarter = wall_ms // 900_000
    first = quarter.min()
    wall_s = 900.0 * (first + np.flatnonzero(present := np.bincount(quarter - first)))
    index = (np.cumsum(present > 0) - 1)[quarter - first]
    before_s, after_s = (utc_offset_s(wall_s + shift_s, zone) for shift_s in (-DAY_S, DAY_S))
    fits_before, fits_after = (utc_offset_s(wall_s - offset_s, zone) == offset_s for offset_s in (before_s, after_s))
    offsets_s = (
        np.where(fits_after > fits_before, after_s, before_s),
        np.where(fits_before > fits_after, before_s, after_s),
    )
    one, other = (wall_ms - (1000 * offset_s).astype(np.int64)[index] for offset_s in offsets_s)
    return one, other


def _typed(cells: pa.ChunkedArray) -> Wall | None:
    """The quick way, for stamps that are typed or in plain ISO 8601."""
    if cells.null_count:
        return None
    if pa.types.is_string(cells.type):
        for zone in ("UTC", None):
            try:
                pc.cast(cells.slice(0, 1), pa.timestamp("ms", zone))  # a whole column is slow to fail
                return _typed(pc.cast(cells, pa.timestamp("ms", zone)))
            except pa.ArrowInvalid:
                continue
    if not pa.types.is_timestamp(cells.type):
        return None
    ms = pc.cast(pc.cast(cells, pa.timestamp("ms", cells.type.tz), safe=False), pa.int64()).to_numpy()
    return Wall(ms, np.full(len(ms), cells.type.tz is not None))


def _written(table: Table, column: str, day_ms: np.ndarray | None) -> Wall:
    for row, text in table.suspects(column, pa.timestamp("ms", "UTC"), pa.timestamp("ms")):
        if text and day_ms is None and not _could_be_a_stamp(stamps.halves(text)[0]):
            raise InputError(table.place(row, column), f"{text!r:.60} is not a time", _EXAMPLE)
    codes, texts = table.categories(column)
    ranges = [stamps.halves(text) for text in texts]
    order = _date_order(table, column, codes, ranges)
    read: list[tuple[Stamp, Stamp]] = []
    for code, parts in enumerate(ranges):
        try:
            start = (
                stamps.read_stamp(parts[0], order, table.choice.year) if day_ms is None else stamps.read_clock(parts[0])
            )
            read.append((start, start if len(parts) == 1 else _range_end(parts[1], start, order, table.choice.year)))
        except ValueError as error:
            problem, mend = f"{texts[code]!r:.60} is not a time" if texts[code] else "the cell is empty", _EXAMPLE
            if isinstance(error, stamps.NoYearError):
                problem, mend = f"{texts[code]!r} has no year", f"Give {option('year', '2030')} or the like."
            raise InputError(table.place(int(np.argmax(codes == code)), column), problem, mend) from None

    def spread(side: int) -> tuple[np.ndarray, np.ndarray]:
        ms = np.array([pair[side].wall_ms - (pair[side].offset_ms or 0) for pair in read])[codes]
        return ms if day_ms is None else ms + day_ms, np.array([pair[side].offset_ms is not None for pair in read])[
            codes
        ]

    is_24 = np.array([start.is_24 for start, _ in read])
    end = Wall(*spread(1)) if any(len(parts) > 1 for parts in ranges) else None
    return Wall(*spread(0), end, is_24[codes] if is_24.any() else None)


def _could_be_a_stamp(text: str) -> bool:
    for order in get_args(DateOrder):
        with suppress(ValueError):
            stamps.read_stamp(text, order, _A_LEAP_YEAR)
            return True
    return False


def _range_end(text: str, start: Stamp, order: DateOrder | None, year: int | None) -> Stamp:
    if stamps.has_date(text):
        return stamps.read_stamp(text, order, year)
    end = stamps.read_clock(text)
    wall_ms = start.wall_ms - start.wall_ms % DAY_MS + end.wall_ms
    past_midnight = wall_ms <= start.wall_ms - 2 * stamps.HOUR_MS  # less than that is the clocks going back
    return Stamp(wall_ms + DAY_MS * past_midnight, start.offset_ms if end.offset_ms is None else end.offset_ms)


def _date_order(table: Table, column: str, codes: np.ndarray, ranges: list[list[str]]) -> DateOrder | None:
    shown, doubtful = stamps.shown_order(part for parts in ranges for part in parts)
    order = table.choice.date_order or shown or table.publisher.date_order
    if order is None and doubtful is not None:
        code = next(code for code, parts in enumerate(ranges) if doubtful in parts)
        mend = f"Give {option('date_order', 'dmy')} for day first, or {option('date_order', 'mdy')} for month first."
        place = table.place(int(np.argmax(codes == code)), column)
        raise InputError(place, f"the day and the month of {doubtful!r} could be swapped", mend)
    return order
