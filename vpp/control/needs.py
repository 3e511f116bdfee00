"""Keeps count of the energy that each flexible load still needs in its present window."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from vpp.control.state import FleetState
from vpp.model.loads import Loads


class NeedCounter:
    def __init__(self, loads: Loads, zone: ZoneInfo) -> None:
        self._loads, self._zone = loads, zone
        self._closes = np.full(len(loads), np.nan)  # which tells one window from the next
        self.left_kwh = np.full(len(loads), np.nan)  # NaN between windows

    def inherit(self, earlier: "NeedCounter", row: np.ndarray) -> None:
        """`row` is each load's in the earlier counter, or -1. What it has had counts toward a changed need."""
        new = np.flatnonzero(row >= 0)
        before_kwh, now_kwh = earlier._loads.energy_kwh[row[new]], self._loads.energy_kwh[new]
        finite = np.isfinite(before_kwh) & np.isfinite(now_kwh)
        new, change_kwh = new[finite], now_kwh[finite] - before_kwh[finite]
        self._closes[new] = earlier._closes[row[new]]
        self.left_kwh[new] = np.maximum(earlier.left_kwh[row[new]] + change_kwh, 0)

    def advance(self, now: float, drawn_kwh: np.ndarray | float) -> None:
        """With what each has drawn since the last time."""
        load, _, closes = self._loads.windows(now, now + 1e-3, self._zone)
        left_kwh, self.left_kwh = np.maximum(self.left_kwh - drawn_kwh, 0), np.full(len(self._loads), np.nan)
        self.left_kwh[load] = np.where(closes == self._closes[load], left_kwh[load], self._loads.energy_kwh[load])
        self._closes[load] = closes

    def applied_to(self, state: FleetState, power_kw: np.ndarray) -> FleetState:
        site_kw = np.bincount(self._loads.site, power_kw, len(state.reporting))
        return replace(state, flexible_kw=site_kw, needed_kwh=self.left_kwh.copy())
