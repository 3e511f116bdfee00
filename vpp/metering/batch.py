"""Turns the readings that have arrived into batches of columns."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from vpp.model.fault import Fault
from vpp.model.fleet import Fleet
from vpp_drivers.messages import Reading


class Arrival(NamedTuple):
    """A reading, with the service's own time when it came."""

    site: str
    reading: Reading
    time: float


class SiteValues(NamedTuple):
    """The columns of a site's reading, named as in `Reading`. A flag is 1 or 0."""

    time: np.ndarray
    grid_kw: np.ndarray
    pv_kw: np.ndarray
    imported_kwh: np.ndarray
    exported_kwh: np.ndarray
    on_grid: np.ndarray
    can_regulate: np.ndarray


class BatteryValues(NamedTuple):
    """The columns of a battery's reading, named as in `BatteryReading`."""

    soc: np.ndarray
    battery_kw: np.ndarray
    discharged_kwh: np.ndarray
    charged_kwh: np.ndarray
    base_kw: np.ndarray
    available_charge_kw: np.ndarray
    available_discharge_kw: np.ndarray
    reserve_soc: np.ndarray


class LoadValues(NamedTuple):
    """The columns of a load's reading, named as in `LoadReading`."""

    kw: np.ndarray
    needed_kwh: np.ndarray


@dataclass(frozen=True)
class Batch:
    """At most one reading of each site, with the sites in rising order. NaN marks a value that was not given."""

    fleet: Fleet
    site: np.ndarray  # [reading]: its site's row
    arrived: np.ndarray  # [reading]
    sites: np.ndarray  # [SiteValues, reading]
    battery: np.ndarray  # the rows of these sites' batteries
    batteries: np.ndarray  # [BatteryValues, battery]
    load: np.ndarray  # the rows of the loads that were reported
    loads: np.ndarray  # [LoadValues, load]

    @classmethod
    def of_fleet(
        cls, fleet: Fleet, time: float, sites: Mapping[str, np.ndarray], batteries: Mapping[str, np.ndarray]
    ) -> "Batch":
        """Returns a reading of every site at one time, from the columns that are known."""
        site_values = np.full((len(SiteValues._fields), len(fleet.sites)), np.nan)
        battery_values = np.full((len(BatteryValues._fields), len(fleet.batteries)), np.nan)
        for name, values in {"time": time, **sites}.items():
            site_values[SiteValues._fields.index(name)] = values
        for name, values in batteries.items():
            battery_values[BatteryValues._fields.index(name)] = values
        site, battery = np.arange(len(fleet.sites)), np.arange(len(fleet.batteries))
        no_loads = site[:0], np.empty((len(LoadValues._fields), 0))
        return cls(fleet, site, site_values[0], site_values, battery, battery_values, *no_loads)

    @property
    def reading_of_battery(self) -> np.ndarray:
        return self.site.searchsorted(self.fleet.batteries.site[self.battery])

    @property
    def reading_of_load(self) -> np.ndarray:
        return self.site.searchsorted(self.fleet.loads.site[self.load])

    def where(self, kept: np.ndarray) -> "Batch":
        """Returns the batch of these readings alone."""
        batteries, loads = kept[self.reading_of_battery], kept[self.reading_of_load]
        return Batch(
            *(self.fleet, self.site[kept], self.arrived[kept], self.sites[:, kept]),
            *(self.battery[batteries], self.batteries[:, batteries], self.load[loads], self.loads[:, loads]),
        )


_OF_SITE, _OF_BATTERY, _OF_LOAD = (attrgetter(*kind._fields) for kind in (SiteValues, BatteryValues, LoadValues))


def in_batches(fleet: Fleet, arrivals: Iterable[Arrival]) -> tuple[list[Batch], list[Fault]]:
    """Returns each site's first reading in the first batch, its second in the next, and so on.

    A reading with the wrong number of batteries fits no columns, and is a fault. One of a site that has left the fleet
    is passed over.
    """
    rounds: dict[int, dict[int, Arrival]] = defaultdict(dict)
    seen, faults = Counter[int](), []
    for arrival in arrivals:
        if (row := fleet.row_of.get(arrival.site)) is None:
            continue
        own = fleet.batteries_of(row)
        if (listed := len(arrival.reading.batteries)) != own.stop - own.start:
            detail = f"it lists {listed} batteries, and the configuration {own.stop - own.start}"
            faults.append(Fault("malformed_reading", arrival.site, detail))
            continue
        rounds[seen[row]][row] = arrival
        seen[row] += 1
    return [_batch(fleet, by_row) for by_row in rounds.values()], faults


def _batch(fleet: Fleet, by_row: dict[int, Arrival]) -> Batch:
    rows = sorted(by_row)
    arrivals = [by_row[row] for row in rows]
    loads = {
        row: _OF_LOAD(load)
        for site, reading, _ in arrivals
        for load in reading.loads
        if (row := fleet.load_row_of.get((site, load.id))) is not None
    }
    site = np.array(rows)
    return Batch(
        fleet=fleet,
        site=site,
        arrived=np.array([arrival.time for arrival in arrivals]),
        sites=np.array([_OF_SITE(arrival.reading) for arrival in arrivals], dtype=float).T,
        battery=site if len(fleet.batteries) == len(fleet.sites) else fleet.battery_rows(site),
        batteries=np.array([_OF_BATTERY(b) for each in arrivals for b in each.reading.batteries], dtype=float).T,
        load=np.array(list(loads), dtype=int),
        loads=np.array(list(loads.values()), dtype=float).reshape(-1, len(LoadValues._fields)).T,
    )
