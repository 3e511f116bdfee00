"""The gate that every reading passes. It keeps each site's last good reading, and notices silence."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vpp.metering.batch import Batch, BatteryValues, LoadValues, SiteValues
from vpp.metering.large_flows import LargeFlows
from vpp.metering.plausibility import CLOCK_AHEAD_S, refusals
from vpp.model.fault import Fault
from vpp.model.fleet import Fleet
from vpp.model.readings import Readings
from vpp.model.rows import RowState, per_battery, per_load, per_site
from vpp.series.slots import stamp


@dataclass(frozen=True)
class Admitted:
    """The readings of a batch that passed, with what their sites had said before."""

    batch: Batch
    last_time: np.ndarray  # [reading]
    last_batteries: np.ndarray  # [BatteryValues, battery]
    faults: list[Fault]  # of those that did not pass


class Gate(RowState):
    """A refused reading changes nothing, so it acts exactly like silence."""

    sites: np.ndarray = per_site(np.nan, len(SiteValues._fields))  # the last good reading, however old
    batteries: np.ndarray = per_battery(np.nan, len(BatteryValues._fields))
    _loads: np.ndarray = per_load(np.nan, len(LoadValues._fields))
    _offline: np.ndarray = per_site(False)
    _due: np.ndarray = per_site(np.nan)  # the time by which it should first have reported
    heard_before_start: np.ndarray = per_site(np.nan)  # the time of its last reading in an earlier run
    silent: np.ndarray = per_site(False)  # it was heard, or should have been by now, and is not

    def __init__(self, fleet: Fleet, stale_after_s: float) -> None:
        super().__init__(fleet)
        self._stale_after_s = stale_after_s
        self._large_flows = LargeFlows(fleet)
        self._silences: list[Fault] = []
        self.admitted = 0  # readings, since the start

    @property
    def last_heard(self) -> np.ndarray:
        """[site]: the time of its last good reading, or NaN if it has never sent one."""
        time = SiteValues(*self.sites).time
        return np.where(np.isnan(time), self.heard_before_start, time)

    def admit(self, batch: Batch) -> Admitted:
        """Checks a batch, and keeps the readings that pass."""
        last_time = SiteValues(*self.sites).time[batch.site]
        refused = refusals(batch, last_time, self._stale_after_s)
        if refused := self._large_flows.refusals(batch, refused) | refused:
            kept = ~np.isin(np.arange(len(batch.site)), list(refused))
            batch, last_time = batch.where(kept), last_time[kept]
        admitted = Admitted(batch, last_time, self.batteries[:, batch.battery], list(refused.values()))
        self.sites[:, batch.site] = batch.sites
        self.batteries[:, batch.battery] = batch.batteries
        if len(self.fleet.loads):
            self._loads[:, np.isin(self.fleet.loads.site, batch.site)] = np.nan
            self._loads[:, batch.load] = batch.loads
        self._offline[batch.site] = False
        self.admitted += len(batch.site)
        return admitted

    def take_offline(self, sites: np.ndarray | int) -> None:
        """These sites have said that they are going away, so they are silent at once."""
        self._offline[sites] = True

    def take_online(self, site: int) -> None:
        """A site that is back before any step has missed it was never away. A broker says both as a site reconnects."""
        self._offline[site] &= self.silent[site]

    def freeze(self, now: float) -> Readings:
        """Returns the readings that are fresh at this time."""
        fleet, last = self.fleet, SiteValues(*self.sites)
        age_s = now - last.time
        reporting = (age_s <= self._stale_after_s) & (age_s >= -CLOCK_AHEAD_S) & ~self._offline
        age_s, grid_kw, pv_kw = np.where(reporting, (age_s, last.grid_kw, last.pv_kw), np.nan)
        batteries = BatteryValues(*np.where(reporting[fleet.batteries.site], self.batteries, np.nan))
        loads = LoadValues(*np.where(reporting[fleet.loads.site], self._loads, np.nan))
        return Readings(
            time=now,
            reporting=reporting,
            on_grid=last.on_grid != 0,
            follows_signals=last.can_regulate != 0,
            age_s=age_s,
            grid_kw=grid_kw,
            pv_kw=pv_kw,
            soc=batteries.soc,
            battery_kw=batteries.battery_kw,
            base_kw=batteries.base_kw,
            available_charge_kw=batteries.available_charge_kw,
            available_discharge_kw=batteries.available_discharge_kw,
            reserve_soc=batteries.reserve_soc,
            load_kw=loads.kw,
            needed_kwh=loads.needed_kwh,
        )

    def silences(self, readings: Readings) -> list[Fault]:
        """Returns a fault for each site that has fallen silent, or should have reported by now."""
        silent = ~readings.reporting
        if silent.any():
            self._due = np.fmin(self._due, readings.time + self._stale_after_s)
            silent &= ~np.isnan(SiteValues(*self.sites).time) | (readings.time > self._due)
        if len(self._silences) != np.count_nonzero(silent) or (silent != self.silent).any():
            known = {fault.subject: fault for fault in self._silences}
            heard = zip(self.fleet.sites.id[silent], np.floor(self.last_heard[silent]).tolist(), strict=True)
            self._silences = [known.get(site) or Fault("silent_site", site, _silence(time)) for site, time in heard]
        self.silent = silent
        return self._silences


@lru_cache  # when a broker goes, all of its sites fall silent within the same few seconds
def _silence(last_heard: float) -> str:
    last = "no good reading has come" if math.isnan(last_heard) else f"its last good reading is of {stamp(last_heard)}"
    return f"{last}; it is left to its own self-consumption"
