"""Keeps count of the energy that each flexible load still needs in its present window."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from vpp.model.absent import or_zero
from vpp.model.fleet import Fleet
from vpp.model.readings import Readings
from vpp.model.rows import RowState, per_load

_SURPRISE_KWH = 1.0  # a reported need that is this far from the count calls for a new plan
_RUNNING_SHARE = 0.1  # of its full power, which is more than a machine draws while it waits
_SURELY_RUN_H = 5 / 60  # longer than a reading or a command of the window before can linger
_FINISHED_KWH = 1e-6


class NeedCounter(RowState):
    """What a load has had counts toward its need, also if that need is changed within the window."""

    closes: np.ndarray = per_load(np.nan)  # which tells one window from the next
    had_kwh: np.ndarray = per_load(0.0)  # in that window
    begun: np.ndarray = per_load(False)  # it is unbroken, and has started in that window
    _endless_need_kwh: np.ndarray = per_load(np.inf)  # what a load that runs throughout has reported
    _open: np.ndarray = per_load(False)

    def __init__(self, fleet: Fleet, zone: ZoneInfo) -> None:
        super().__init__(fleet)
        self._zone = zone

    @property
    def left_kwh(self) -> np.ndarray:
        """[load]; NaN between windows."""
        energy_kwh = self.fleet.loads.energy_kwh
        need_kwh = np.where(np.isfinite(energy_kwh), energy_kwh, self._endless_need_kwh)
        return np.where(self._open, np.maximum(need_kwh - self.had_kwh, 0), np.nan)

    @property
    def mid_run(self) -> np.ndarray:
        """[load]: it is unbroken, and has started and not finished."""
        return self.begun & self.fleet.loads.unbroken & (self.left_kwh > _FINISHED_KWH)

    def begin(self, started: np.ndarray) -> None:
        """Notes which loads have started. Only an unbroken one in its window counts."""
        self.begun = self.begun | (started & self.fleet.loads.unbroken & self._open)

    def advance(self, now: float, drawn_kwh: np.ndarray | float) -> None:
        """Counts what each load has drawn since the last time, and starts afresh in a new window."""
        load, _, closes = self.fleet.loads.windows(now, now + 1e-3, self._zone)
        afresh = load[closes != self.closes[load]]
        self.had_kwh = self.had_kwh + drawn_kwh
        self.had_kwh[afresh] = 0
        self.begun[afresh] = False
        self._endless_need_kwh[afresh] = np.inf
        self.closes[load] = closes
        self._open = np.isin(np.arange(len(self.closes)), load)

    def correct(self, needed_kwh: np.ndarray) -> None:
        """Takes the need that each load reports, in place of the count. It is NaN where none is reported."""
        energy_kwh = self.fleet.loads.energy_kwh
        reported, endless = ~np.isnan(needed_kwh), np.isinf(energy_kwh)
        self._endless_need_kwh = np.where(reported & endless, needed_kwh, self._endless_need_kwh)
        self.had_kwh = np.where(reported, np.where(endless, 0, energy_kwh - needed_kwh), self.had_kwh)


class LoadWatch(RowState):
    """Follows the flexible loads by what their sites report, and else by what they were told."""

    _power_kw: np.ndarray = per_load(0.0)
    _unseen_kwh: np.ndarray = per_load(0.0)  # in this window, since it last reported or was told anything
    _was_on: np.ndarray = per_load(False)  # it drew power or was told to, within a window

    def __init__(self, fleet: Fleet, zone: ZoneInfo, longest_step_s: float) -> None:
        super().__init__(fleet)
        self.counter = NeedCounter(fleet, zone)
        self._longest_step_s = longest_step_s
        self._watched = -np.inf
        self.surprised = False  # a load has reported a need, or started a run, that the plan did not expect

    def completed(self, readings: Readings, told_kw: np.ndarray) -> Readings:
        """Returns the readings with the count in place of each need that is not reported."""
        loads = self.fleet.loads
        if not len(loads):
            return readings
        hours = min(max(readings.time - self._watched, 0), self._longest_step_s) / 3600
        self._watched = readings.time
        drawing, was_open = readings.load_kw > _RUNNING_SHARE * loads.max_kw, ~np.isnan(self.counter.left_kwh)
        on, was_mid_run = drawing | (told_kw > 0), self.counter.mid_run
        self.counter.begin(on & ~self._was_on)  # before the window can change, since both tell of the time until now
        self._was_on = on & was_open
        closes = self.counter.closes.copy()
        self.counter.advance(readings.time, hours * self._power_kw)
        unseen = np.isnan(readings.load_kw) & np.isnan(readings.needed_kwh) & np.isnan(told_kw)
        self._unseen_kwh = (self._unseen_kwh + hours * loads.max_kw) * (unseen & (closes == self.counter.closes))
        self.surprised |= bool((np.abs(readings.needed_kwh - self.counter.left_kwh) > _SURPRISE_KWH).any())
        self.counter.correct(readings.needed_kwh)
        self.counter.begin((drawing & ~was_open) | (on & (self.counter.had_kwh > _SURELY_RUN_H * loads.max_kw)))
        mid_run = self.counter.mid_run
        self.surprised |= bool((mid_run & ~was_mid_run & (told_kw == 0)).any())
        reported_kw = np.minimum(readings.load_kw, 2 * loads.max_kw)
        self._power_kw = np.where(np.isnan(reported_kw), or_zero(told_kw), reported_kw)
        return replace(
            readings,
            flexible_kw=self.fleet.sum_of_loads(self._power_kw),
            needed_kwh=np.where(np.isnan(readings.needed_kwh), self.counter.left_kwh, readings.needed_kwh),
            unseen_kwh=self._unseen_kwh,
            mid_run=mid_run,
        )
