"""The way back for batteries that start outside their SOC window.

Working it out before the solve keeps the model linear, and keeps the floor a hard limit that no price can buy.
"""

from dataclasses import dataclass

import numpy as np

from vpp.model.battery import drawn_kwh, power_for_kw
from vpp.model.fleet import NO_FEEDER, Fleet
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
    fleet, batteries, sites, dt = problem.fleet, problem.fleet.batteries, problem.fleet.sites, problem.slots.step_h
    start_kwh = problem.energy_kwh
    rows = np.flatnonzero(start_kwh != np.clip(start_kwh, batteries.floor_kwh, batteries.ceiling_kwh))
    site = batteries.site[rows]
    outside = batteries[rows]
    floor_kwh, ceiling_kwh = outside.floor_kwh, outside.ceiling_kwh
    power_kw = np.zeros((len(rows), len(problem.slots)))
    energy_kwh = np.repeat(start_kwh[rows, None], len(problem.slots) + 1, axis=1)

    for slot in range(len(problem.slots)):
        now_kwh = energy_kwh[:, slot]
        back_kw = power_for_kw(outside, now_kwh - np.clip(now_kwh, floor_kwh, ceiling_kwh), dt)
        charge_kw = np.clip(-back_kw, 0, outside.max_charge_kw)
        discharge_kw = np.clip(back_kw, 0, outside.max_discharge_kw)
        if not (charge_kw + discharge_kw > 1e-12).any():
            break
        net_kw = problem.load_kw[:, slot] - problem.pv_kw[:, slot]
        feeder_kw = fleet.by_feeder @ net_kw
        export_pays = problem.tariff_export_price[sites.tariff[site], slot] >= problem.terminal_value_per_kwh[rows]
        discharge_kw = np.where(export_pays, discharge_kw, _fit(discharge_kw, site, net_kw))
        import_limit_kw, export_limit_kw = fleet.limits_kw(net_kw)
        for event in problem.events:
            if event.during(problem.slots.edges)[slot]:
                charge_kw = charge_kw * ~event.covers(sites.feeder[site])
        outflow_room_kw = np.minimum(export_limit_kw + net_kw, sites.inverter_limit_kw - problem.pv_kw[:, slot])
        charge_kw = _fit_both(
            fleet, charge_kw, site, import_limit_kw - net_kw, fleet.feeders.import_limit_kw - feeder_kw
        )
        discharge_kw = _fit_both(fleet, discharge_kw, site, outflow_room_kw, fleet.feeders.export_limit_kw + feeder_kw)
        power_kw[:, slot] = discharge_kw - charge_kw
        energy_kwh[:, slot + 1 :] = (now_kwh - drawn_kwh(outside, power_kw[:, slot], dt))[:, None]

    below = energy_kwh[:, :-1] < floor_kwh[:, None] - _NEGLIGIBLE_KWH
    above = energy_kwh[:, :-1] > ceiling_kwh[:, None] + _NEGLIGIBLE_KWH
    return Window(rows, power_kw, energy_kwh, below, above)


def _fit_both(
    fleet: Fleet, wanted_kw: np.ndarray, site: np.ndarray, site_room_kw: np.ndarray, feeder_room_kw: np.ndarray
) -> np.ndarray:
    feeder = np.where(fleet.sites.feeder[site] == NO_FEEDER, len(fleet.feeders), fleet.sites.feeder[site])
    return _fit(_fit(wanted_kw, site, site_room_kw), feeder, np.append(feeder_room_kw, np.inf))


def _fit(wanted_kw: np.ndarray, group: np.ndarray, room_kw: np.ndarray) -> np.ndarray:
    """Scale each group's wishes down to its room."""
    total_kw = np.bincount(group, wanted_kw, len(room_kw))[group]
    return wanted_kw * np.clip(room_kw[group] / np.maximum(total_kw, 1e-12), 0, 1)
