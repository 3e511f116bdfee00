"""The way back for batteries that start outside their SOC window.

Working it out before the solve keeps the model linear, and keeps the floor a hard limit that no price can buy.
"""

from dataclasses import dataclass, replace

import numpy as np

from vpp.model.battery import drawn_kwh, power_for_kw, room_for, without_idling_kw
from vpp.planning.envelope import power_range_kw
from vpp.planning.loads.running import Running
from vpp.planning.problem import Problem

_NEGLIGIBLE_KWH = 1e-6


@dataclass(frozen=True)
class Window:
    """Arrays are [row, slot], for the batteries of `rows` alone."""

    rows: np.ndarray
    power_kw: np.ndarray  # the slowest way back that a plan may take
    energy_kwh: np.ndarray  # along that way, at each of the slots' edges
    below: np.ndarray  # the slot starts under the floor: no discharging, and no band
    above: np.ndarray  # the slot starts over the ceiling: no charging, and no band

    def resting_kwh(self, rows: np.ndarray, start_kwh: np.ndarray) -> np.ndarray:
        """[row, edge] for any batteries, given their energy at the start: level, or the way back."""
        energy_kwh = np.repeat(start_kwh[:, None], self.energy_kwh.shape[1], axis=1)
        outside = np.isin(rows, self.rows)
        energy_kwh[outside] = self.energy_kwh[np.searchsorted(self.rows, rows[outside])]
        return energy_kwh

    def spread(self, values: np.ndarray, batteries: int) -> np.ndarray:
        """Give an array a row for every battery."""
        full = np.zeros((batteries, values.shape[1]), dtype=values.dtype)
        full[self.rows] = values
        return full


def way_back(problem: Problem) -> Window:
    """Below its floor a battery charges as fast as the site's and the feeder's limits allow.

    Above its ceiling it covers the site's load, and exports too where that pays more than keeping the energy.
    """
    batteries, start_kwh, dt = problem.fleet.batteries, problem.energy_kwh, problem.slots.step_h
    rows = np.flatnonzero(start_kwh != np.clip(start_kwh, batteries.floor_kwh, batteries.ceiling_kwh))
    outside = batteries[rows]
    floor_kwh, ceiling_kwh = outside.floor_kwh, outside.ceiling_kwh
    power_kw = np.zeros((len(rows), len(problem.slots)))
    energy_kwh = np.repeat(start_kwh[rows, None], len(problem.slots) + 1, axis=1)
    limits = _Limits(problem, rows) if len(rows) else None

    for slot in range(len(problem.slots)):
        now_kwh = energy_kwh[:, slot]
        beyond_kwh = now_kwh - np.clip(now_kwh, floor_kwh, ceiling_kwh)
        room = room_for(outside, now_kwh, dt)
        back_kw = power_for_kw(outside, beyond_kwh, dt)
        back_kw = np.clip(back_kw, -room.charge_kw, room.discharge_kw)
        if limits is None or not (np.abs(back_kw) > 1e-12).any():
            break
        power_kw[:, slot] = without_idling_kw(outside, limits.fitted_kw(back_kw, slot))
        energy_kwh[:, slot + 1 :] = (now_kwh - drawn_kwh(outside, power_kw[:, slot], dt))[:, None]

    below = energy_kwh[:, :-1] < floor_kwh[:, None] - _NEGLIGIBLE_KWH
    above = energy_kwh[:, :-1] > ceiling_kwh[:, None] + _NEGLIGIBLE_KWH
    return Window(rows, power_kw, energy_kwh, below, above)


class _Limits:
    """What their sites, feeders and events leave to the batteries in some rows."""

    def __init__(self, problem: Problem, rows: np.ndarray) -> None:
        fleet = problem.fleet
        sites, self._site = np.unique(fleet.batteries.site[rows], return_inverse=True)
        self._part = problem.of_sites(sites)
        self._in_kw, self._out_kw = power_range_kw(self._part)
        self._terminal_value = problem.terminal_value_per_kwh[rows]
        self._feeder_kw = fleet.by_feeder @ problem.resting_kw
        self._flexible_kw: np.ndarray = np.zeros((len(fleet.feeders), len(problem.slots)))
        if (needs := problem.needs) is not None:  # they are not scheduled yet, and come first
            flexible_kw = Running(needs, needs.cells.most_kw).site_kw(len(fleet.sites))
            flexible_kw = np.maximum(flexible_kw, flexible_kw / problem.left_share + problem.surge_kw)
            self._in_kw = power_range_kw(replace(self._part, load_kw=self._part.load_kw + flexible_kw[sites]))[0]
            self._flexible_kw = fleet.by_feeder @ flexible_kw

    def fitted_kw(self, wanted_kw: np.ndarray, slot: int) -> np.ndarray:
        part, site, feeder_kw = self._part, self._site, self._feeder_kw[:, slot]
        sites, feeders = part.fleet.sites, part.fleet.feeders
        charge_kw, discharge_kw = np.maximum(-wanted_kw, 0), np.maximum(wanted_kw, 0)
        export_pays = part.tariff_export_price[sites.tariff[site], slot] >= self._terminal_value
        covering_kw = _fit(discharge_kw, site, part.load_kw[:, slot] - part.pv_kw[:, slot])
        discharge_kw = np.where(export_pays & ~sites.export_only_solar[site], discharge_kw, covering_kw)
        for event in part.events:
            if event.during(part.slots.edges)[slot]:
                charge_kw = charge_kw * ~event.covers(sites.feeder[site])

        feeder = part.fleet.feeder_or_none[site]
        charge_kw = _fit(charge_kw, site, self._in_kw[:, slot])
        room_kw = feeders.import_limit_kw - feeder_kw - self._flexible_kw[:, slot]
        charge_kw = _fit(charge_kw, feeder, np.append(room_kw, np.inf))
        discharge_kw = _fit(discharge_kw, site, self._out_kw[:, slot])
        return _fit(discharge_kw, feeder, np.append(feeders.export_limit_kw + feeder_kw, np.inf)) - charge_kw


def _fit(wanted_kw: np.ndarray, group: np.ndarray, room_kw: np.ndarray) -> np.ndarray:
    """Scale each group's wishes down to its room."""
    total_kw = np.bincount(group, wanted_kw, len(room_kw))[group]
    return wanted_kw * np.clip(room_kw[group] / np.maximum(total_kw, 1e-12), 0, 1)
