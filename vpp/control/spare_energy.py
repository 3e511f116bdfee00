"""Finds the energy that a plan keeps for a later peak or import limit, which a band must not spend."""

import numpy as np

from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.model.battery import drawn_kwh, power_for_kw
from vpp.planning.plan import Plan

_NOTHING_KWH = 1e-6


def spare_kw(plan: Plan, slot: int) -> np.ndarray:
    """[battery]: the most that it can give in this slot, and still keep its site's later imports within their caps.

    A stored kWh's worth is that of the last one only. Where a little is spare, it says nothing of the rest.
    """
    problem, fleet = plan.problem, plan.problem.fleet
    most_kw, sites = np.full(len(fleet.batteries), np.inf), _capped_sites(plan)
    if not len(sites):
        return most_kw
    part, rows, dt = fleet.of_sites(sites), fleet.battery_rows(sites), problem.slots.step_h
    grid_kw, power_kw = plan.outcome.grid_kw[sites], plan.schedule.battery_kw[rows, slot + 1 :]
    peak_cap_kw = np.inf if problem.peak is None else problem.peak[sites].cap_kw(grid_kw)
    room_kw = (np.minimum(part.sites.import_limit_kw[:, None], peak_cap_kw) - grid_kw)[:, slot + 1 :]
    needed = np.clip(1 - room_kw / np.maximum(part.by_site @ np.maximum(power_kw, 0), NEGLIGIBLE_KW), 0, 1)
    needed_kw = np.where(power_kw > 0, power_kw * needed[part.batteries.site], power_kw)
    kept_kwh = np.cumsum(drawn_kwh(part.batteries, needed_kw, dt), axis=1).max(axis=1, initial=0)
    spare_kwh = np.maximum(plan.outcome.energy_kwh[rows, slot] - part.batteries.floor_kwh - kept_kwh, 0)
    most_kw[rows] = np.where(kept_kwh > _NOTHING_KWH, power_for_kw(part.batteries, spare_kwh, dt), np.inf)
    return most_kw


def _capped_sites(plan: Plan) -> np.ndarray:
    """Returns the rows of those with a peak charge, or whose load passes their import limit."""
    problem, limit_kw = plan.problem, plan.problem.fleet.sites.import_limit_kw
    capped = problem.load_kw.max(axis=1) > limit_kw if limit_kw.min() < np.inf else np.zeros(len(limit_kw), dtype=bool)
    return np.flatnonzero(capped if problem.peak is None else capped | (problem.peak.price_per_kw > 0))
