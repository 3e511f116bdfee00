"""Takes the drivers' readings: refuses the implausible, records the rest, and keeps the latest as columns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from vpp.control.state import FleetState
from vpp.faults import FaultLog
from vpp.metering.wear import WearMeter
from vpp.model.fleet import Fleet, market_bit
from vpp.series.slots import stamp
from vpp.storage import measurements
from vpp.storage.point import Point
from vpp_drivers.driver import Clock, FaultKind
from vpp_drivers.messages import Reading

_CLOCK_AHEAD_S = 30.0


@dataclass(frozen=True)
class Latest:
    """Each site's last good reading, however old. NaN where a value is not known."""

    time: np.ndarray  # [site]
    sites: np.ndarray  # [grid_kw, imported_kwh, exported_kwh; site]
    batteries: np.ndarray  # [soc, battery_kw, discharged_kwh, charged_kwh; battery]

    @classmethod
    def none(cls, fleet: Fleet) -> "Latest":
        sites, batteries = len(fleet.sites), len(fleet.batteries)
        return cls(np.full(sites, np.nan), np.full((3, sites), np.nan), np.full((4, batteries), np.nan))

    def where(self, sites: np.ndarray, batteries: np.ndarray, other: "Latest") -> "Latest":
        """These rows from here, and the rest from the other."""
        return Latest(
            np.where(sites, self.time, other.time),
            np.where(sites, self.sites, other.sites),
            np.where(batteries, self.batteries, other.batteries),
        )


def largest_flow_kw(fleet: Fleet) -> np.ndarray:
    """[site]: far beyond any true flow, and below most that are in watts by mistake."""
    return 100 * (fleet.by_site @ np.maximum(fleet.batteries.max_charge_kw, fleet.batteries.max_discharge_kw)) + 100


class Telemetry:
    def __init__(
        self,
        fleet: Fleet,
        stale_after_s: float,
        clock: Clock,
        faults: FaultLog,
        record: Callable[[Iterable[Point]], None],
    ) -> None:
        self._stale_after_s = stale_after_s
        self._clock = clock
        self._faults = faults
        self._record = record
        self._latest: dict[str, Reading] = {}
        self._offline: set[str] = set()
        self._expected_since: dict[str, float] = {}
        self.readings, self.aging_cost = 0, 0.0  # of the whole fleet, since the start
        self.serve(fleet)

    def serve(self, fleet: Fleet) -> None:
        """Start, or go on with a changed fleet, whose sites keep their last readings."""
        self._fleet, self._index = fleet, fleet.row_of
        self._rated_kw = np.maximum(fleet.batteries.max_charge_kw, fleet.batteries.max_discharge_kw)
        self._largest_flow_kw = largest_flow_kw(fleet)
        self._columns = Latest.none(fleet)
        self._wear: dict[int, WearMeter] = {}
        self._time = np.full(len(fleet.sites), -np.inf)
        self._on_grid = np.ones(len(fleet.sites), dtype=bool)
        self._barred = np.zeros(len(fleet.sites), dtype=int)
        self._site_values = np.full((len(fleet.sites), 2), np.nan)
        self._battery_values = np.full((len(fleet.batteries), 6), np.nan)
        now, earlier, self._latest = self._clock(), self._latest, {}
        self._expected_since = {site: self._expected_since.get(site, now) for site in self._index}
        self._due = np.array(list(self._expected_since.values())) + self._stale_after_s
        self.silent = np.zeros(len(fleet.sites), dtype=bool)  # it was heard, or should have been by now, and is not
        for site, reading in earlier.items():
            if site in self._index and not self._implausible(self._index[site], reading):
                self._keep(site, reading)
                if site in self._offline:
                    self.on_offline(site)

    def on_reading(self, site: str, reading: Reading) -> None:
        if (index := self._index.get(site)) is None:
            return  # it has left the fleet, and is being released
        before = self._latest.get(site)
        if fault := self._implausible(index, reading):
            self._faults.report("malformed_reading", site, fault)
        elif fault := self._untimely(reading, before):
            self._faults.report("stale_reading", site, fault)
        else:
            self._keep(site, reading)
            self._offline.discard(site)
            costs = self._aging_costs(self._fleet.batteries_of(index), before, reading)
            self.aging_cost += sum(cost or 0.0 for cost in costs)
            self.readings += 1
            self._record(measurements.of_reading(site, reading, costs))

    def _keep(self, site: str, reading: Reading) -> None:
        rows = self._fleet.batteries_of(index := self._index[site])
        self._latest[site], self._time[index], self._on_grid[index] = reading, reading.time, reading.on_grid
        self._barred[index] = 0 if reading.can_regulate else market_bit("regulation")
        self._site_values[index] = reading.grid_kw, reading.pv_kw
        self._battery_values[rows] = [
            (b.soc, b.battery_kw, b.available_charge_kw, b.available_discharge_kw, b.reserve_soc, b.base_kw)
            for b in reading.batteries
        ]
        self._columns.time[index] = reading.time
        self._columns.sites[:, index] = reading.grid_kw, reading.imported_kwh, reading.exported_kwh
        self._columns.batteries.T[rows] = [
            (b.soc, b.battery_kw, b.discharged_kwh, b.charged_kwh) for b in reading.batteries
        ]

    def on_offline(self, site: str) -> None:
        self._offline.add(site)
        self._time[self._index[site]] = -np.inf

    def on_fault(self, kind: FaultKind, site: str | None, detail: str) -> None:
        self._faults.report(kind, site, detail)

    def reading_of(self, site: str) -> Reading:
        return self._latest[site]

    def reading_time(self, site: str) -> float:
        return float(self._time[self._index[site]])

    def latest(self) -> Latest:
        columns = self._columns
        return Latest(columns.time.copy(), columns.sites.copy(), columns.batteries.copy())

    def freeze(self, now: float) -> FleetState:
        fleet = self._fleet
        reporting = (now - self._stale_after_s <= self._time) & (self._time <= now + _CLOCK_AHEAD_S)
        self._note_silences(reporting, now)
        grid_kw, pv_kw = np.where(reporting, self._site_values.T, np.nan)
        batteries = np.where(reporting[fleet.batteries.site], self._battery_values.T, np.nan)
        _, _, charge_kw, discharge_kw, *_ = batteries
        usable = fleet.by_site @ ((charge_kw != 0) | (discharge_kw != 0)) > 0
        on_grid = self._on_grid.copy()
        in_service, age_s = reporting & on_grid & usable, np.where(reporting, now - self._time, np.nan)
        state = FleetState(now, reporting, on_grid, in_service, age_s, grid_kw, pv_kw, *batteries)
        return replace(state, barred=self._barred.copy())

    def _note_silences(self, reporting: np.ndarray, now: float) -> None:
        """Once each time that a site falls silent, and once if it has never reported."""
        earlier, self.silent = self.silent, ~reporting & (~np.isnan(self._columns.time) | (now > self._due))
        for index in np.flatnonzero(self.silent & ~earlier):
            heard = self._columns.time[index]
            last = "it has sent nothing" if np.isnan(heard) else f"its last reading is of {stamp(heard)}"
            self._faults.report(
                "silent_site", self._fleet.sites.id[index], f"{last}; it is left to its own self-consumption"
            )

    def _implausible(self, index: int, reading: Reading) -> str | None:
        rated_kw = self._rated_kw[self._fleet.batteries_of(index)].tolist()
        if len(reading.batteries) != len(rated_kw):
            return f"it lists {len(reading.batteries)} batteries, and the configuration {len(rated_kw)}"
        for battery, kw in zip(reading.batteries, rated_kw, strict=True):
            if abs(battery.battery_kw) > 3 * kw + 5:
                return f"battery_kw is {battery.battery_kw:g} for a battery of {kw:g} kW; is it in watts?"
        for name, kw in (("grid_kw", reading.grid_kw), ("pv_kw", reading.pv_kw or 0.0)):
            if abs(kw) > self._largest_flow_kw[index]:
                return f"{name} is {kw:g}, too much for this site; is it in watts?"
        return None

    def _untimely(self, reading: Reading, before: Reading | None) -> str | None:
        now = self._clock()
        if now - reading.time > self._stale_after_s:
            return f"it is {now - reading.time:.0f} s old; check the site's clock"
        if reading.time - now > _CLOCK_AHEAD_S:
            return f"it is {reading.time - now:.0f} s in the future; check the site's clock"
        # A last reading in the future means that our own clock was set back.
        if before is not None and round(1000 * reading.time) <= round(1000 * before.time) <= 1000 * (
            now + _CLOCK_AHEAD_S
        ):
            return "it is no later than the site's last reading"
        return None

    def _aging_costs(self, rows: slice, before: Reading | None, reading: Reading) -> list[float | None]:
        if before is None or (seconds := reading.time - before.time) <= 0:
            return [0.0] * len(reading.batteries)
        costs: list[float | None] = []
        for row, (earlier, later) in enumerate(zip(before.batteries, reading.batteries, strict=True), rows.start):
            if row not in self._wear:
                self._wear[row] = WearMeter(self._fleet.batteries.aging[row : row + 1], self._rated_kw[row])
            costs.append(self._wear[row].between(earlier, later, seconds / 3600, gap=seconds > self._stale_after_s))
        return costs
