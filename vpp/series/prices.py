"""The three forms of a price: a number, a schedule in local time, and stamped values."""

import math
from dataclasses import dataclass
from typing import Protocol
from zoneinfo import ZoneInfo

import numpy as np

from vpp.series.slots import DAY_S, Slots, utc_offset_s
from vpp.series.steps import Steps
from vpp_drivers.errors import InputError


class Series(Protocol):
    def mean(self, slots: Slots, now: float) -> np.ndarray:
        """One value a slot, as far as can be known at `now`; NaN where it is missing."""

    def gap(self, slots: Slots, now: float) -> InputError | None:
        """Why some of those values are missing."""


@dataclass(frozen=True)
class Constant:
    value: float

    def mean(self, slots: Slots, now: float) -> np.ndarray:
        return np.full(len(slots), self.value)

    def gap(self, slots: Slots, now: float) -> None:
        return None


@dataclass(frozen=True)
class Period:
    """From one minute of the local day up to another, past midnight if that is not later. Monday is day 0."""

    from_minute: int
    to_minute: int
    days: tuple[int, ...]
    value: float


@dataclass(frozen=True)
class Timetable:
    """Where periods overlap, the later one holds."""

    default: float
    periods: tuple[Period, ...]
    zone: ZoneInfo

    def mean(self, slots: Slots, now: float) -> np.ndarray:
        starts = 60 * np.arange(math.floor(slots.start / 60), math.ceil(slots.end / 60))
        wall = starts + utc_offset_s(starts, self.zone)
        minute, day = wall % DAY_S // 60, (wall // DAY_S + 3) % 7  # 1 January 1970 was a Thursday
        values = np.full(len(starts), self.default)
        for period in self.periods:
            after, before = minute >= period.from_minute, minute < period.to_minute
            inside = after & before if period.from_minute < period.to_minute else after | before
            values[inside & np.isin(day, period.days)] = period.value
        changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        edges_ms = 1000 * np.append(starts[changes], starts[-1] + 60)
        return Steps(np.array([0, len(changes)]), edges_ms[:-1], edges_ms[1:], values[changes]).mean(slots)[0]

    def gap(self, slots: Slots, now: float) -> None:
        return None


@dataclass(frozen=True)
class Stamped:
    steps: Steps
    file: str
    column: str

    def mean(self, slots: Slots, now: float) -> np.ndarray:
        return self.steps.mean(slots)[0]

    def gap(self, slots: Slots, now: float) -> InputError | None:
        if not np.isnan(self.mean(slots, now)).any():
            return None
        return self.steps.gap(0, slots, self.file, f"column {self.column}")
