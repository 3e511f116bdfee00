"""Keeps a site in the plan while an operator has fixed its batteries' power, so that its loads are still scheduled."""

from dataclasses import replace

import numpy as np

from vpp.model.capability import Capability
from vpp.model.orders import Orders
from vpp.planning.baseline import self_consume
from vpp.planning.envelope import power_range_kw
from vpp.planning.problem import Problem

_SHORTEST_H = 1e-6


def with_overrides(problem: Problem, sites: np.ndarray, capability: Capability, orders: Orders, now: float) -> Problem:
    """Returns the problem with the fixed power as part of these sites' load. Their rows must be in rising order.

    The solvers see batteries that rest until the order ends, and that hold from the start what it will leave in them.
    """
    if not len(sites):
        return problem
    fleet, slots = problem.fleet, problem.slots
    until = np.array([orders.by_site[site].until for site in fleet.sites.id[sites]], dtype=float)
    hours = np.maximum(np.minimum(until[:, None], slots.edges[1:]) - np.maximum(slots.starts, now), 0) / 3600
    given_kw, left_soc = _obeyed(problem, sites, capability, hours)
    share = hours / slots.step_h
    share[:, 0] = 1  # limits bind at once, and the order's end brings a new plan

    load_kw, soc, held = problem.load_kw.copy(), problem.soc.copy(), np.zeros(problem.load_kw.shape, dtype=bool)
    load_kw[sites] -= share * given_kw
    soc[fleet.battery_rows(sites)] = left_soc
    held[sites] = share > 0
    return replace(problem, load_kw=load_kw, soc=soc, held=held)


def _obeyed(
    problem: Problem, sites: np.ndarray, capability: Capability, hours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns what each site gives for its `hours` of each slot, and each battery's SOC at the end.

    The SOC window, a raised floor, the inverter, the owner's permissions and the site's limits outrank the order.
    """
    part, loads = problem.of_sites(sites), capability.fleet.loads
    batteries, energy_kwh = part.fleet.batteries, part.energy_kwh
    raised_kwh = capability.raised_soc[problem.fleet.battery_rows(sites)] * batteries.capacity_kwh
    in_kw, out_kw = power_range_kw(part)
    unbacked = np.isin(sites, loads.site[~loads.may_use_battery])
    out_kw = np.where(unbacked[:, None], np.clip(part.net_load_kw, 0, out_kw), out_kw)

    given_kw = np.zeros(hours.shape)
    for slot in np.flatnonzero(hours.any(axis=0)):
        slot_h = np.maximum(hours[:, slot], _SHORTEST_H)
        lacking_kwh = part.fleet.by_site @ (np.maximum(raised_kwh - energy_kwh, 0) / batteries.charge_efficiency)
        wanted_kw = np.minimum(capability.override_kw[sites], np.where(lacking_kwh > 0, -lacking_kwh / slot_h, np.inf))
        wanted_kw = np.clip(wanted_kw, -in_kw[:, slot], out_kw[:, slot]) * (hours[:, slot] > 0)
        power_kw, energy_kwh = self_consume(batteries, energy_kwh, wanted_kw, slot_h[batteries.site])
        given_kw[:, slot] = part.fleet.by_site @ power_kw
    return given_kw, energy_kwh / batteries.capacity_kwh
