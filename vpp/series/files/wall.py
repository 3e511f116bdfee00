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
from vpp.series.files.stamp_shapes import common_shapes
from vpp.series.files.stamps import Stamp
from vpp.series.slots import DAY_S, utc_offset_s
from vpp_drivers.errors import InputError
from vpp_drivers.ranges import TIME, YEAR

_A_LEAP_YEAR = 2028
_MOST_SUSPECTS = 5000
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
    wall = wall or _WrittenStamps(table, column, day_ms).wall()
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


class _WrittenStamps:
    """Reads the texts of a column: those of a common shape together, and the rest one by one."""

    def __init__(self, table: Table, column: str, day_ms: np.ndarray | None) -> None:
        self._table = table
        self._column = column
        self._day_ms = day_ms
        self._codes, self._texts = table.coded(column)
        self._shapes = list(common_shapes(self._texts, are_clocks=day_ms is not None))
        self._ms = np.zeros((2, len(self._texts)), np.int64)  # [start or end, text]
        self._is_utc = np.zeros(self._ms.shape, bool)
        self._is_24 = np.zeros(len(self._texts), bool)

    def wall(self) -> Wall:
        unread = np.ones(len(self._texts), bool)
        for shape in self._shapes:
            unread[shape.rows] = False
        order, year = self._date_order(np.flatnonzero(unread)), self._table.choice.year
        for shape in self._shapes:
            try:
                start, end, sound = shape.read(order, year)
            except ValueError:
                unread[shape.rows] = True
            else:
                self._keep(shape.rows, start, end)
                unread[shape.rows] = ~sound
        has_ends = any(len(shape.halves) > 1 for shape in self._shapes)
        for code in np.flatnonzero(unread).tolist():
            has_ends |= len(parts := self._halves(code)) > 1
            self._keep(code, *self._read_one(code, parts, order))
        is_24 = self._is_24[self._codes] if self._is_24.any() else None
        return Wall(*self._spread(0), Wall(*self._spread(1)) if has_ends else None, is_24)

    def _halves(self, code: int) -> list[str]:
        return stamps.halves(self._texts[code].as_py())

    def _date_order(self, rare: np.ndarray) -> DateOrder | None:
        """`rare` are the texts of no common shape. Very many of them suggest a column that holds no stamps."""
        if len(rare) > _MOST_SUSPECTS:
            could_be = _could_be_a_stamp if self._day_ms is None else stamps.is_clock
            for code in rare[:_MOST_SUSPECTS].tolist():
                if not could_be(self._halves(code)[0]):
                    raise self._no_time(code)
        telling = sorted({*rare.tolist(), *(code for shape in self._shapes for code in shape.witnesses())})
        shown, doubtful = stamps.shown_order(part for code in telling for part in self._halves(code))
        order = self._table.choice.date_order or shown or self._table.publisher.date_order
        if order is None and doubtful is not None:
            code = next(code for code in telling if doubtful in self._halves(code))
            mend = (
                f"Give {option('date_order', 'dmy')} for day first, or {option('date_order', 'mdy')} for month first."
            )
            raise InputError(self._place(code), f"the day and the month of {doubtful!r} could be swapped", mend)
        return order

    def _read_one(self, code: int, parts: list[str], order: DateOrder | None) -> tuple[Stamp, Stamp]:
        year = self._table.choice.year
        try:
            start = stamps.read_stamp(parts[0], order, year) if self._day_ms is None else stamps.read_clock(parts[0])
            return start, start if len(parts) == 1 else _range_end(parts[1], start, order, year)
        except stamps.NoYearError:
            mend = f"Give {option('year', '2030')} or the like."
            raise InputError(self._place(code), f"{self._texts[code].as_py()!r} has no year", mend) from None
        except ValueError:
            raise self._no_time(code) from None

    def _keep(self, codes: np.ndarray | int, start: Stamp, end: Stamp) -> None:
        self._is_24[codes] = start.is_24
        for side, stamp in enumerate((start, end)):
            self._ms[side, codes] = stamp.wall_ms if stamp.offset_ms is None else stamp.wall_ms - stamp.offset_ms
            self._is_utc[side, codes] = stamp.offset_ms is not None

    def _spread(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        ms = self._ms[side][self._codes]
        return ms if self._day_ms is None else ms + self._day_ms, self._is_utc[side][self._codes]

    def _no_time(self, code: int) -> InputError:
        text = self._texts[code].as_py()
        return InputError(self._place(code), f"{text!r:.60} is not a time" if text else "the cell is empty", _EXAMPLE)

    def _place(self, code: int) -> str:
        return self._table.place(int(np.argmax(self._codes == code)), self._column)


def _could_be_a_stamp(text: str) -> bool:
    for order in get_args(DateOrder):
        with suppress(ValueError):
            stamps.read_stamp(text, order, _A_LEAP_YEAR)
            return True
    return False


def _range_end(text: str, start: Stamp, order: DateOrder | None, year: int | None) -> Stamp:
    if stamps.has_date(text):
        return stamps.read_stamp(text, order, year)
    return stamps.end_after(start, stamps.read_clock(text))
