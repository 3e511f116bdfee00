"""Adds the readings up into the ledger that settlement reads: each site's energy, aging and availability."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from vpp.metering.batch import BatteryValues, SiteValues
from vpp.metering.battery_health import Health
from vpp.metering.counters import Gauges, passed_between
from vpp.metering.gate import Gate
from vpp.metering.tally import Stretch, Tally
from vpp.metering.wear import aging_cost
from vpp.model.rows import RowState, per_battery, per_site


class Ledger(RowState):
    """Holds the intervals that are still open. Its arrays are replaced, never changed, so a thread may write them."""

    last_time: np.ndarray = per_site(np.nan)  # of the last reading that was counted
    _last_sites: np.ndarray = per_site(np.nan, 3)  # grid_kw, imported_kwh, exported_kwh
    _last_batteries: np.ndarray = per_battery(np.nan, 4)  # soc, battery_kw, discharged_kwh, charged_kwh
    _site_uncounted_kwh: np.ndarray = per_site(0.0, 2)
    _battery_uncounted_kwh: np.ndarray = per_battery(0.0, 2)
    _site_sums: dict[int, np.ndarray] = per_site(0.0)  # of each open interval, by its number
    _battery_sums: dict[int, np.ndarray] = per_battery(0.0)

    def __init__(self, health: Health, origin: float, interval_s: float, stale_after_s: float) -> None:
        """`origin` is the start of any interval."""
        super().__init__(health.fleet)
        self.health = health
        self._origin = origin
        self._interval_s = interval_s
        self._stale_after_s = stale_after_s
        self._site_sums, self._battery_sums = {}, {}

    @property
    def open_tallies(self) -> list[Tally]:
        return [self._tally(number) for number in self._site_sums]

    def observe(self, gate: Gate, in_service: np.ndarray, now: float) -> list[Tally]:
        """Counts each site's newest reading, and returns the intervals that have closed."""
        site, stretch = self.fleet.batteries.site, self._advance(gate, in_service)
        self.health.observe(stretch.end[site], stretch.end_soc, stretch.battery.kwh, stretch.aging_cost)

        # A reading may come one stale time after the last, and arrive as late again.
        oldest = self._number(now - 2 * self._stale_after_s)
        if (known := stretch.end > stretch.start).any():
            first, last = self._number(stretch.start[known].min()), self._number(stretch.end[known].max())
            for number in range(max(first, oldest), last + 1):
                tally = self._tally(number).plus(stretch, site)
                self._site_sums[number], self._battery_sums[number] = tally.sites, tally.batteries
        closed = {number: self._tally(number) for number in sorted(self._site_sums) if number < oldest}
        for number in closed:
            del self._site_sums[number], self._battery_sums[number]
        return list(closed.values())

    def checkpoint(self) -> dict[str, Any]:
        """Returns what `resume` takes. The names are part of the store's format."""
        tallies = self.open_tallies
        return {
            "keys": self.fleet.battery_keys,
            "spans": [(tally.start, tally.end) for tally in tallies],
            "site_sums": [tally.sites for tally in tallies],
            "battery_sums": [tally.batteries for tally in tallies],
            "site_uncounted": self._site_uncounted_kwh,
            "battery_uncounted": self._battery_uncounted_kwh,
            "time": self.last_time,
            "sites": self._last_sites,
            "batteries": self._last_batteries,
        }

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        """Goes on from a checkpoint. The fleet may have changed since; what is new to it starts with no reading."""
        batteries = {key: index for index, key in enumerate(saved["keys"].tolist())}
        sites = {site: index for index, site in enumerate(dict.fromkeys(key.split("/")[0] for key in batteries))}
        site = np.array([sites.get(name, -1) for name in self.fleet.sites.id])
        battery = np.array([batteries.get(key, -1) for key in self.fleet.battery_keys])

        def placed(name: str, place: np.ndarray, absent: float) -> np.ndarray:
            return np.where(place >= 0, saved[name][..., place], absent)

        self.last_time = placed("time", site, np.nan)
        self._last_sites = placed("sites", site, np.nan)
        self._last_batteries = placed("batteries", battery, np.nan)
        self._site_uncounted_kwh = placed("site_uncounted", site, 0)
        self._battery_uncounted_kwh = placed("battery_uncounted", battery, 0)
        for index, (start, end) in enumerate(saved["spans"].tolist()):
            number = self._number((start + end) / 2)
            if abs((fresh := self._tally(number)).start - start) + abs(fresh.end - end) < 0.001:
                self._site_sums[number] = placed("site_sums", site, 0)[index]
                self._battery_sums[number] = placed("battery_sums", battery, 0)[index]

    def _advance(self, gate: Gate, in_service: np.ndarray) -> Stretch:
        fleet, start_time, start_soc = self.fleet, self.last_time, self._last_batteries[0]
        grid_before, battery_before = self._gauges()
        fresh = self._take_newest(SiteValues(*gate.sites), BatteryValues(*gate.batteries))
        grid_after, battery_after = self._gauges()

        longest_s = self._stale_after_s
        grid = passed_between(grid_before, grid_after, self._site_uncounted_kwh, fleet.largest_flow_kw, longest_s)
        largest_kw = 2 * fleet.batteries.rated_kw
        battery = passed_between(battery_before, battery_after, self._battery_uncounted_kwh, largest_kw, longest_s)
        self._site_uncounted_kwh, self._battery_uncounted_kwh = grid.uncounted_kwh, battery.uncounted_kwh

        start, end = np.where(fresh, [start_time, self.last_time], np.nan)
        cost = aging_cost(fleet.batteries.aging, battery_before, battery_after, battery)
        return Stretch(start, end, in_service, grid, battery, cost, start_soc, self._last_batteries[0])

    def _take_newest(self, sites: SiteValues, batteries: BatteryValues) -> np.ndarray:
        """Returns which sites have a new reading."""
        fresh = ~np.isnan(sites.time) & (sites.time != self.last_time)
        of_sites = sites.grid_kw, sites.imported_kwh, sites.exported_kwh
        of_batteries = batteries.soc, batteries.battery_kw, batteries.discharged_kwh, batteries.charged_kwh
        self.last_time = np.where(fresh, sites.time, self.last_time)
        self._last_sites = np.where(fresh, of_sites, self._last_sites)
        self._last_batteries = np.where(fresh[self.fleet.batteries.site], of_batteries, self._last_batteries)
        return fresh

    def _gauges(self) -> tuple[Gauges, Gauges]:
        """Returns those of the sites' meters, and those of the batteries."""
        grid = Gauges(self.last_time, self._last_sites[0], self._last_sites[1:])
        battery_time = self.last_time[self.fleet.batteries.site]
        return grid, Gauges(battery_time, self._last_batteries[1], self._last_batteries[2:])

    def _number(self, time: float) -> int:
        return math.floor((time - self._origin) / self._interval_s)

    def _tally(self, number: int) -> Tally:
        start = self._origin + number * self._interval_s
        if number in self._site_sums:
            return Tally(start, start + self._interval_s, self._site_sums[number], self._battery_sums[number])
        return Tally.empty(start, start + self._interval_s, len(self.fleet.sites), len(self.fleet.batteries))
