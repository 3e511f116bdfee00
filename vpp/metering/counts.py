"""Counts what each site's meter has run up: the month's peak, the allowances' energy, and the unsold PV."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from vpp.metering.peaks import Peaks, month_of
from vpp.model.absent import or_zero
from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED
from vpp.model.fleet import Fleet
from vpp.model.readings import Readings
from vpp.model.rows import RowState, per_site
from vpp.model.so_far import SoFar
from vpp.planning.portfolio import Portfolio
from vpp.planning.running_terms import in_peak_periods, local_days
from vpp.series.slots import Slots


def made_pv_kw(fleet: Fleet, readings: Readings) -> np.ndarray:
    """[site]: its PV, or NaN if it is silent. PV that has no meter is at least what the site exports and stores."""
    surplus_kw = -readings.grid_kw - fleet.by_site @ readings.battery_kw
    return np.maximum(np.where(np.isnan(readings.pv_kw), surplus_kw, readings.pv_kw), 0)


class MeterCounts(RowState):
    """An interval counts under the tariff that held at its start, as it does in settlement.

    Power is taken to stay as it was last seen, for `longest_step_s` at most. Time that was not seen uses no allowance
    and earns no PV. Since the batteries may have exported in it, it costs the unsold PV their full power, for as long
    as a command can last.
    """

    # Each of these three is [import or export, site].
    _window: np.ndarray = per_site(CLOSED, 2)  # the number of the allowance's latest window
    _in_window: np.ndarray = per_site(False, 2)  # the present interval is in it
    _used_kwh: np.ndarray = per_site(0.0, 2)  # in it, before the present interval
    _unsold_kwh: np.ndarray = per_site(0.0)
    _interval_kwh: np.ndarray = per_site(0.0, 3)  # imported, exported and made in the present interval
    _power_kw: np.ndarray = per_site(np.nan, 3)  # likewise, as last seen
    _unseen_s: np.ndarray = per_site(0.0)  # since then
    _in_peak_period: np.ndarray = per_site(True)

    def __init__(
        self, portfolio: Portfolio, now: float, longest_step_s: float = math.inf, command_lifetime_s: float = 0.0
    ) -> None:
        super().__init__(portfolio.fleet)
        self.portfolio = portfolio  # replace it after a `remap`
        self.peaks = Peaks(portfolio.fleet, portfolio.zone, now)
        self._longest_step_s = longest_step_s
        self._command_lifetime_s = command_lifetime_s
        self._counted_until = now
        self._interval = self._interval_at(now)
        self._open(self._interval)

    def observe(self, grid_kw: np.ndarray, pv_kw: np.ndarray, import_kw: np.ndarray | None = None) -> None:
        """Takes each site's power from the last `advance` on, or NaN. `import_kw` is for a mean of flows both ways."""
        import_kw = np.maximum(grid_kw, 0) if import_kw is None else import_kw
        self._power_kw = np.array([import_kw, import_kw - grid_kw, np.maximum(pv_kw, 0)])
        self.peaks.observe(grid_kw)

    def observe_readings(self, readings: Readings) -> None:
        self.observe(readings.grid_kw, made_pv_kw(self.fleet, readings))

    def advance(self, now: float) -> bool:
        """Returns whether an interval has closed. A clock that is set back a little stays in its interval."""
        interval = self._interval
        if abs(now - self._counted_until) > self._longest_step_s:
            self._power_kw = np.full_like(self._power_kw, np.nan)
        self._count_until(min(now, interval.end))
        if interval.start - interval.step_s <= now < interval.end:
            return False
        self.peaks.close(self._in_peak_period, now)
        self._close()
        self._open(self._interval_at(now))
        self._count_until(now)
        return True

    def so_far(self) -> SoFar:
        """After a change of tariff, an allowance whose window is a new one is whole.

        PV that has been sold in the present interval is not there to plan with.
        """
        imported_kwh, exported_kwh = self._used_kwh * (self._window == self._windows())
        return SoFar(self.peaks.so_far_kw, imported_kwh, exported_kwh, np.minimum(self._unsold_kwh, self.unsold_pv_kwh))

    @property
    def unsold_pv_kwh(self) -> np.ndarray:
        """[site]: PV made less energy exported, from local midnight until the last `advance`."""
        _, exported_kwh, pv_kwh = self._interval_kwh
        return self._unsold_kwh + pv_kwh - exported_kwh

    @property
    def kept(self) -> np.ndarray:
        """[site]: it has a term whose count must outlive a restart."""
        allowed = [bool(tariff.import_allowance or tariff.export_allowance) for tariff in self.portfolio.tariffs]
        sites = self.fleet.sites
        return np.array(allowed)[sites.tariff] | sites.export_only_solar | self._pays_for_peak

    @property
    def running(self) -> bool:
        """The present interval adds to a count that some site's terms depend on."""
        toward_peak = self._in_peak_period & self._pays_for_peak
        return bool(self.fleet.sites.export_only_solar.any() or self._in_window.any() or toward_peak.any())

    @property
    def _pays_for_peak(self) -> np.ndarray:
        return self.portfolio.peak_price_per_kw > 0

    def snapshot(self) -> "MeterCounts":
        """Returns a copy that another thread may read. It is cheap, since no array is ever changed in place."""
        counts = copy.copy(self)
        counts.peaks = copy.copy(self.peaks)
        return counts

    def saved(self, last: bool = False) -> dict[str, Any]:
        """Returns the counts for `resume`, as JSON that is part of the store's format.

        They are the `last` if the run ends with them.
        """
        kept = self.kept
        columns = np.vstack([self._window, self._in_window, self._used_kwh, self._unsold_kwh, self._interval_kwh])
        sites = dict(zip(self.fleet.sites.id[kept].tolist(), columns.T[kept].tolist(), strict=True))
        return {
            "until": self._counted_until,
            "zone": self.portfolio.zone.key,
            "sites": sites,
            "peaks": self.peaks.open_interval(self._pays_for_peak),
            "last": last,
        }

    def resume(self, saved: Mapping[str, Any]) -> None:
        """Goes on from an earlier run. All the time since counts as export, since that run may have gone on unrecorded.

        After a run that is known to have ended, only the time for which its commands could last does.
        """
        if not saved or saved["zone"] != self.portfolio.zone.key:
            return
        blank = [CLOSED, CLOSED, *[0] * 8]
        columns = np.array([saved["sites"].get(site, blank) for site in self.fleet.row_of], dtype=float).T
        window, in_window, self._used_kwh, (self._unsold_kwh,), self._interval_kwh = np.split(columns, [2, 4, 6, 7])
        self._window, self._in_window = window.astype(int), in_window > 0
        present, self._interval = self._interval, self._interval_at(saved["until"])
        if self._interval == present:
            self.peaks.resume(saved.get("peaks", {}))
        else:
            self._raise_peaks_by_what_was_seen()
            self._close()
        self._open(present)
        since_s = self._counted_until - saved["until"]
        unseen_s = since_s if since_s >= 0 else present.step_s + self._command_lifetime_s
        self._forfeit(min(unseen_s, self._command_lifetime_s) if saved.get("last") else unseen_s)

    def _raise_peaks_by_what_was_seen(self) -> None:
        """Is for an interval that ended while the service was down. Its unseen rest counts as no import."""
        portfolio, interval = self.portfolio, self._interval
        if month_of(interval.start, portfolio.zone) == self.peaks.month:
            counted = in_peak_periods(portfolio.tariffs, interval)[self.fleet.sites.tariff, 0]
            imported_kwh, exported_kwh, _ = self._interval_kwh
            mean_kw = (imported_kwh - exported_kwh) / interval.step_h
            self.peaks.so_far_kw = np.maximum(self.peaks.so_far_kw, counted * mean_kw)

    def _count_until(self, time: float) -> None:
        seconds, self._counted_until = max(time - self._counted_until, 0), time
        self._interval_kwh = self._interval_kwh + or_zero(self._power_kw) * (seconds / 3600)
        unseen = np.isnan(self._power_kw[0])
        if unseen.any():
            self._forfeit(unseen * np.clip(self._command_lifetime_s - self._unseen_s, 0, seconds))
        self._unseen_s = (self._unseen_s + seconds) * unseen

    def _forfeit(self, seconds: np.ndarray | float) -> None:
        most_kwh = self.fleet.by_site @ self.fleet.batteries.max_discharge_kw * seconds / 3600
        self._unsold_kwh = self._unsold_kwh - np.clip(self.unsold_pv_kwh, 0, most_kwh)

    def _close(self) -> None:
        flows_kwh, pv_kwh = self._interval_kwh[:2], self._interval_kwh[2]
        billed_kwh = flows_kwh - flows_kwh.min(axis=0) * ~self.portfolio.instant_netting
        self._used_kwh = self._used_kwh + billed_kwh * self._in_window
        self._unsold_kwh = self._unsold_kwh + pv_kwh - billed_kwh[1]
        self._interval_kwh = np.zeros_like(self._interval_kwh)

    def _open(self, interval: Slots) -> None:
        if np.ptp(local_days(np.array([self._interval.start, interval.start]), self.portfolio.zone)):
            self._unsold_kwh = np.zeros(len(self.fleet.sites))
        self._interval = interval
        window = self._windows()
        self._in_window = window != CLOSED
        self._used_kwh = np.where(self._in_window & (window != self._window), 0, self._used_kwh)
        self._window = np.where(self._in_window, window, self._window)
        self._in_peak_period = in_peak_periods(self.portfolio.tariffs, interval)[self.fleet.sites.tariff, 0]

    def _windows(self) -> np.ndarray:
        """[import or export, site], of the present interval."""
        portfolio = self.portfolio
        windows = np.full((2, len(portfolio.tariffs)), CLOSED)
        for row, tariff in enumerate(portfolio.tariffs):
            for side, sign in enumerate((IMPORTED, EXPORTED)):
                if (allowance := tariff.allowance(sign)) is not None:
                    windows[side, row] = allowance.windows(self._interval.starts, portfolio.zone)[0]
        return windows[:, self.fleet.sites.tariff]

    def _interval_at(self, time: float) -> Slots:
        return Slots(self.portfolio.slot_start(time), self.portfolio.interval_s, 1)
