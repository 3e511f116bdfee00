"""Keeps the batteries from supplying the flexible loads that may not use them."""

from dataclasses import dataclass

import numpy as np

from vpp.model.fleet import Fleet
from vpp.model.readings import Readings

_OFF_KW = 0.05


@dataclass(frozen=True)
class UnbackedLoads:
    """Each array is [load], and zero for one that may use a battery."""

    fleet: Fleet
    drawn_kw: np.ndarray  # as it reports, or else as it was told
    wanted_kw: np.ndarray  # as planned, or else as it would run by itself

    @classmethod
    def of(
        cls, fleet: Fleet, readings: Readings, told_kw: np.ndarray, planned_kw: np.ndarray
    ) -> "UnbackedLoads | None":
        """A load that neither reports nor is told anything is taken to run for as long as its window is open."""
        loads = fleet.loads
        if loads.may_use_battery.all():
            return None
        alone_kw, untold = loads.max_kw * (readings.needed_kwh > 0), np.isnan(told_kw)
        drawn_kw = np.where(np.isnan(readings.load_kw), np.where(untold, alone_kw, told_kw), readings.load_kw)
        wanted_kw = np.where(np.isnan(planned_kw), np.where(untold, drawn_kw, alone_kw), planned_kw)
        return cls(fleet, *(np.maximum(kw, 0) * ~loads.may_use_battery for kw in (drawn_kw, wanted_kw)))

    @property
    def site_kw(self) -> np.ndarray:
        """[site]: what they draw. It is minus infinity where none runs or is about to."""
        running = self.fleet.sum_of_loads(np.maximum(self.drawn_kw, self.wanted_kw) > _OFF_KW) > 0
        return np.where(running, self.fleet.sum_of_loads(self.drawn_kw), -np.inf)
