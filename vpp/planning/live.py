"""Poses the live fleet's problem, from what it can do, a forecast and the prices that there are."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vpp.forecast.demand import Forecast
from vpp.model.absent import or_zero
from vpp.model.capability import Capability, Evidence
from vpp.model.fault import Fault
from vpp.model.fleet import EVERY_MARKET, Fleet, market_bit
from vpp.model.loads import Needs
from vpp.model.readings import Readings
from vpp.planning.loads.running import Running
from vpp.planning.overrides import with_overrides
from vpp.planning.portfolio import Portfolio, Standing
from vpp.planning.problem import Problem, Uncertainty
from vpp.planning.underway import Underway
from vpp.series.slots import Slots

_MOST_GAPS_NAMED = 5
_GOES_ON_S = 3600.0
_SHORTEST_REST_S = 1e-3


@dataclass(frozen=True)
class Outset:
    """What a live plan starts from. It is frozen, so another thread may pose the problem."""

    evidence: Evidence
    standing: Standing
    taper_s: float  # control charges no faster than would fill a battery in this time


def live_problem(
    portfolio: Portfolio, outset: Outset, foresee: Callable[[Slots], Forecast]
) -> tuple[Problem | None, list[Fault]]:
    """Returns the problem, or None if there is nothing to plan, and a fault if prices are missing.

    The horizon ends where the prices do, and a site with none is left out.
    """
    evidence, readings = outset.evidence, outset.evidence.readings
    now, batteries = readings.time, portfolio.fleet.batteries
    slots, capability = portfolio.horizon(portfolio.slot_start(now)), evidence.capability(now)
    priced = portfolio.priced_slots(slots, now)
    in_service = capability.needs_plan & (priced > 0)
    faults = []
    if gaps := portfolio.price_gaps(slots, now):
        what = "planning on what there is" if in_service.any() else "nothing can be planned"
        named = [f"{gap.place}: {gap.problem}" for gap in gaps[:_MOST_GAPS_NAMED]]
        faults.append(Fault("missing_prices", None, "; ".join([*named, what])))
    if not in_service.any():
        return None, faults

    slots = replace(slots, count=int(priced[in_service].min()))
    forecast = foresee(slots)
    load_kw, pv_kw = (kw * readings.on_grid[:, None] for kw in (forecast.load_kw, forecast.pv_kw))
    overridden = in_service & ~np.isnan(capability.override_kw)
    load_kw = load_kw - _unplanned_kw(evidence, ~capability.plannable & ~overridden, slots)
    load_kw = load_kw + _by_themselves_kw(portfolio, readings, ~in_service & readings.on_grid, slots)
    soc = np.where(in_service[batteries.site], readings.soc, batteries.min_soc)
    fleet = _capable_fleet(portfolio, capability, evidence.capability(np.inf), soc, in_service)
    fleet = _short_of_the_taper(fleet, portfolio, soc, outset.taper_s)
    events = tuple(event for event in portfolio.events if event.end > now)
    problem = replace(portfolio, fleet=fleet, events=events).problem(
        slots, now, soc, load_kw, pv_kw, in_service, outset.standing, readings.needed_kwh, readings.mid_run
    )
    problem = with_overrides(problem, np.flatnonzero(overridden), capability, evidence.orders, now)
    uncertainty = Uncertainty(forecast.spread_kw, portfolio.offer_confidence)
    problem = replace(problem, underway=_underway(portfolio, readings, slots))
    return replace(problem, uncertainty=uncertainty, last_kw=or_zero(readings.battery_kw)), faults


def _unplanned_kw(evidence: Evidence, sites: np.ndarray, slots: Slots) -> np.ndarray | float:
    """[site, slot]: the power of these sites' batteries, which are not ours to plan, as under an opt-out.

    It is taken to go on as measured while that lasts, for an hour at most, so that a shared limit counts it.
    """
    readings = evidence.readings
    given_kw = evidence.fleet.by_site @ or_zero(readings.battery_kw) * (readings.on_grid & sites)
    if not given_kw.any():
        return 0.0
    unplanned_kw = np.zeros((len(given_kw), len(slots)))
    for slot, start in enumerate(slots.starts[slots.starts < readings.time + _GOES_ON_S].tolist()):
        unplanned_kw[:, slot] = given_kw * ~evidence.capability(max(start, readings.time)).plannable
    return unplanned_kw


def _by_themselves_kw(portfolio: Portfolio, readings: Readings, sites: np.ndarray, slots: Slots) -> np.ndarray | float:
    """[site, slot]: the flexible loads of these sites, which no plan schedules, so that a shared limit counts them.

    Each runs at full power until it has had its need or its window closes. Control cannot see when one stops at a
    silent site, so there it counts in full for all that is left of the first slot.
    """
    loads = portfolio.loads
    if not sites[loads.site].any():
        return 0.0
    needs = Needs.of(loads, slots, portfolio.zone, readings.time)
    needs = needs.where(sites[loads.site[needs.load]])
    left_kwh = np.maximum(readings.needed_kwh - readings.unseen_kwh, 0)[needs.load]
    counted = (needs.start <= readings.time) & ~np.isnan(left_kwh)
    running = Running.at_once(needs, np.where(counted, left_kwh, loads.energy_kwh[needs.load]))
    load_kw = running.load_kw[:, 0] / _left_share(slots, readings.time)
    unheard = (needs.start <= readings.time) & (running.given_kwh > 0) & ~readings.reporting[loads.site[needs.load]]
    load_kw[needs.load[unheard]] = loads.max_kw[needs.load[unheard]]
    return np.column_stack([portfolio.fleet.sum_of_loads(load_kw), running.site_kw(len(sites))[:, 1:]])


def _left_share(slots: Slots, now: float) -> float:
    """Returns the part of the first slot that is still to come. It is never zero, since it is divided by."""
    return max(slots.start + slots.step_s - now, _SHORTEST_REST_S) / slots.step_s


def _underway(portfolio: Portfolio, readings: Readings, slots: Slots) -> Underway | None:
    """Returns None unless the first slot has begun and there are flexible loads, which alone count its minutes."""
    if not len(portfolio.loads) or readings.time <= slots.start:
        return None
    drawn_kw = readings.on_grid * _drawn_so_far_kw(portfolio, readings, slots)
    return Underway(_left_share(slots, readings.time), drawn_kw, surge_kw=np.zeros(len(drawn_kw)))


def _drawn_so_far_kw(portfolio: Portfolio, readings: Readings, slots: Slots) -> np.ndarray:
    """[site]: what its flexible loads have added to the first slot's mean, if they have run as they do at present.

    A plan that is made within a slot would otherwise give that part of the peak away again.
    """
    loads, now, run_s = portfolio.loads, readings.time, np.zeros(len(portfolio.fleet.sites))
    load, opens, _ = loads.windows(now, now + 1e-3, portfolio.zone)
    np.maximum.at(run_s, loads.site[load], now - np.maximum(opens, slots.start))
    return np.maximum(readings.flexible_kw, 0) * run_s / slots.step_s


def _capable_fleet(
    portfolio: Portfolio, present: Capability, lasting: Capability, soc: np.ndarray, in_service: np.ndarray
) -> Fleet:
    """Returns the fleet as the solvers are to see it, which take one limit for the whole horizon.

    They get the power that lasts, since a full battery can charge again later. Floors and markets are as at present.
    """
    fleet, batteries = portfolio.fleet, portfolio.fleet.batteries
    serving = in_service[batteries.site]
    # An owner's higher reserve is kept, but whether to buy energy to reach it is left to the owner's device.
    min_soc = np.maximum(batteries.min_soc, np.minimum(present.owners_min_soc, np.minimum(soc, batteries.max_soc)))
    capable: dict[str, Any] = {
        "min_soc": np.maximum(min_soc, present.raised_soc * serving),
        "max_charge_kw": np.where(serving, lasting.charge_kw, batteries.max_charge_kw),
        "max_discharge_kw": np.where(serving, lasting.discharge_kw, batteries.max_discharge_kw),
    }
    barred = EVERY_MARKET * present.disobedient
    for name, market in portfolio.markets_by_name.items():
        barred |= market_bit(name) * (in_service & (fleet.by_site @ present.can_serve(market.rules) == 0))
    unchanged = all(np.array_equal(values, getattr(batteries, name)) for name, values in capable.items())
    if unchanged and not (barred & fleet.sites.enrolment).any():
        return fleet  # which keeps what it has worked out already
    return replace(fleet, batteries=replace(batteries, **capable), sites=fleet.sites.without(barred))


def _short_of_the_taper(fleet: Fleet, portfolio: Portfolio, soc: np.ndarray, taper_s: float) -> Fleet:
    """Ends planned charging where its power would begin to fall, if that power may be sold as an upward band."""
    batteries, names = fleet.batteries, [m.rules.name for m in portfolio.markets if not m.rules.two_way]
    if not names:
        return fleet
    selling = (fleet.sites.enrolment & sum(map(market_bit, names)) > 0)[batteries.site]
    taper_soc = selling * batteries.max_charge_kw * taper_s / 3600 / batteries.capacity_kwh
    max_soc = np.clip(batteries.max_soc - taper_soc, np.maximum(soc, batteries.min_soc), batteries.max_soc)
    return replace(fleet, batteries=replace(batteries, max_soc=max_soc))
