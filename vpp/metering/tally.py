"""Adds the stretches between readings up into one interval of the ledger."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vpp.metering.counters import Passed
from vpp.metering.flows import Source

_ROUNDING_S = 0.002


@dataclass(frozen=True)
class Stretch:
    """From each site's last reading to its new one. The times are NaN at a site that has no new one."""

    start: np.ndarray  # [site]
    end: np.ndarray
    in_service: np.ndarray
    grid: Passed
    battery: Passed
    aging_cost: np.ndarray  # [battery]
    start_soc: np.ndarray
    end_soc: np.ndarray


class Entry(NamedTuple):
    """One interval of the whole fleet, as it is stored."""

    start: float
    end: float
    sites: np.ndarray  # [SITE_COLUMNS, site]
    batteries: np.ndarray  # [BATTERY_COLUMNS, battery]


@dataclass(frozen=True)
class Tally:
    start: float
    end: float
    sites: np.ndarray  # [seconds measured, imported, exported, seconds from power, seconds in service; site]
    batteries: np.ndarray  # [seconds measured, discharged less charged, aging cost, first SOC, last SOC; battery]

    @classmethod
    def empty(cls, start: float, end: float, sites: int, batteries: int) -> "Tally":
        return cls(start, end, np.zeros((5, sites)), np.zeros((5, batteries)))

    def plus(self, stretch: Stretch, site: np.ndarray) -> "Tally":
        """`site` is each battery's. Counters bridge a gap only within the interval: they do not say when it flowed."""
        start, end, grid = stretch.start, stretch.end, stretch.grid
        length_s = np.where(end > start, end - start, np.nan)
        seconds = np.minimum(end, self.end) - np.maximum(start, self.start)
        share = np.where((seconds > 0) & (~grid.gap | (seconds == length_s)), seconds / length_s, np.nan)
        sites = share * [length_s, *grid.kwh, length_s * grid.by_power, length_s * (stretch.in_service & ~grid.gap)]

        def soc_at(edge: float, crossed: np.ndarray) -> np.ndarray:
            soc = stretch.start_soc + ((edge - start) / length_s)[site] * (stretch.end_soc - stretch.start_soc)
            return np.where(crossed[site], soc, 0)

        discharged_kwh, charged_kwh = stretch.battery.kwh
        batteries = np.array(
            [
                *(share[site] * [length_s[site], discharged_kwh - charged_kwh, stretch.aging_cost]),
                soc_at(self.start, start <= self.start),
                soc_at(self.end, end >= self.end),
            ]
        )
        return Tally(self.start, self.end, self.sites + _where_known(sites), self.batteries + _where_known(batteries))

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """SITE_COLUMNS and BATTERY_COLUMNS, NaN where the readings do not cover the whole interval."""
        length_s = self.end - self.start
        measured_s, imported_kwh, exported_kwh, by_power_s, in_service_s = self.sites
        source = np.where(by_power_s > 0, Source.POWER, Source.COUNTERS)
        sites = np.array([imported_kwh, exported_kwh, source, in_service_s / length_s])
        return (
            np.where(np.abs(measured_s - length_s) < _ROUNDING_S, sites, np.nan),
            np.where(np.abs(self.batteries[0] - length_s) < _ROUNDING_S, self.batteries[1:], np.nan),
        )


def _where_known(columns: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(columns).any(axis=0), 0, columns)
