"""Finds the energy that a plan keeps for a peak or for a limit on import, which a band must not spend."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.model.battery import drawn_kwh, power_for_kw
from vpp.planning.plan import Plan
from vpp.planning.problem import Problem

_NOTHING_KWH = 1e-6


def spare_kw(plan: Plan, slot: int) -> np.ndarray:
    """[battery]: the most that it can give throughout this slot, and still keep the imports within their caps.

    A stored kWh's worth is that of the last one only. Where a little is spare, it says nothing of the rest.
    """
    problem, fleet = plan.problem, plan.problem.fleet
    most_kw, shared = np.full(len(fleet.batteries), np.inf), list(_pressed_limits(problem, slot))
    capped = _has_own_cap(problem)
    for members, _ in shared:
        capped = capped | (members.sum(axis=0) > 0)
    if not len(sites := np.flatnonzero(capped)):
        return most_kw

    part, rows, dt = fleet.of_sites(sites), fleet.battery_rows(sites), problem.slots.step_h
    grid_kw, power_kw = plan.outcome.grid_kw[sites], plan.schedule.battery_kw[rows, slot:]
    given_kw = part.by_site @ np.maximum(power_kw, 0)
    peak_cap_kw = np.inf if problem.peak is None else problem.peak[sites].cap_kw(grid_kw)
    needed = _needed_share((np.minimum(part.sites.import_limit_kw[:, None], peak_cap_kw) - grid_kw)[:, slot:], given_kw)
    for members, limit_kw in shared:
        inside = members[:, sites]
        needed = np.maximum(needed, inside.T @ _needed_share(limit_kw - inside @ grid_kw[:, slot:], inside @ given_kw))

    needed_kwh = drawn_kwh(part.batteries, np.minimum(power_kw * needed[part.batteries.site], power_kw), dt)
    kept_kwh = np.cumsum(needed_kwh[:, 1:], axis=1).max(axis=1, initial=0)
    spare_kwh = np.maximum(plan.outcome.energy_kwh[rows, slot] - part.batteries.floor_kwh - kept_kwh, 0)
    counted_on = np.maximum(kept_kwh, needed_kwh[:, 0]) > _NOTHING_KWH
    most_kw[rows] = np.where(counted_on, power_for_kw(part.batteries, spare_kwh, dt), np.inf)
    return most_kw


def _needed_share(room_kw: np.ndarray, given_kw: np.ndarray) -> np.ndarray:
    """Returns the share of a planned discharge without which a cap would be passed, if the plan leaves it this room."""
    return np.clip(1 - room_kw / np.maximum(given_kw, NEGLIGIBLE_KW), 0, 1)


def _has_own_cap(problem: Problem) -> np.ndarray:
    """[site]: it has a peak charge, or its load passes its import limit."""
    limit_kw = problem.fleet.sites.import_limit_kw
    capped = problem.load_kw.max(axis=1) > limit_kw if limit_kw.min() < np.inf else np.zeros(len(limit_kw), dtype=bool)
    return capped if problem.peak is None else capped | (problem.peak.price_per_kw > 0)


def _pressed_limits(problem: Problem, slot: int) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """Yields the feeders, and then each event, whose limit would be passed from this slot on with no batteries.

    Each is given as its members, [limit, site], and its power, [limit, slot].
    """
    fleet = problem.fleet
    limits = [(fleet.by_feeder, fleet.feeders.import_limit_kw[:, None])] if len(fleet.feeders) else []
    for event in problem.events:
        members = sparse.csr_array(event.covers(fleet.sites.feeder)[None].astype(float))
        limits.append((members, event.most_kw(members @ problem.event_baseline_kw, problem.slots.edges)[:, slot:]))
    for members, limit_kw in limits:
        net_load_kw = (members @ problem.load_kw - members @ problem.pv_kw)[:, slot:]
        if len(pressed := np.flatnonzero((net_load_kw > limit_kw).any(axis=1))):
            yield members[pressed], limit_kw[pressed]
