"""Takes each proposal where it costs no more, starts no more runs, and breaks no rule."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from vpp.planning.calm.proposals import (
    Planned,
    Proposal,
    keeping_direction,
    keeping_shares,
    storing_first,
    without_pauses,
)
from vpp.planning.calm.stretches import RESTING_KW, starts_run
from vpp.planning.problem import Problem, Schedule, Solution
from vpp.planning.replay.sites import SiteReplay

_MOST_SITES = 5000
_SITES_AT_ONCE = 1000  # few enough for the temporaries to stay in the cache
_TIE = 2e-5  # of the largest price, for each slot; the sweep's powers are single floats
_ROUNDING_KW = 1e-5
_PROPOSERS: tuple[Callable[[Planned], Proposal | None], ...] = (
    keeping_direction,
    partial(without_pauses, sign=1),
    partial(without_pauses, sign=-1),
    storing_first,
    keeping_shares,
)


def calmed(problem: Problem, solution: Solution) -> Solution:
    """Leaves alone the slots that hold a band, and the sites whose power is paid for in any other way."""
    schedule, fleet = solution.schedule, problem.fleet
    untied, changed = (
        np.flatnonzero(_untied(problem) & _worth_the_time(problem)),
        np.zeros(len(fleet.sites), dtype=bool),
    )
    if not len(untied):
        return solution
    battery_kw, curtailed_kw = schedule.battery_kw.copy(), schedule.curtailed_kw.copy()
    for first in range(0, len(untied), _SITES_AT_ONCE):
        sites, before = _restless(problem, schedule, untied[first : first + _SITES_AT_ONCE])
        planned = before
        for propose in _PROPOSERS if len(sites) else ():
            if (proposal := propose(planned)) is not None:
                planned = _taken(planned, proposal)
        if planned is not before:
            battery_kw[fleet.battery_rows(sites)] = planned.schedule.battery_kw
            curtailed_kw[sites] = planned.schedule.curtailed_kw
            changed[sites] = True
    if not changed.any():
        return solution
    calm = replace(schedule, battery_kw=battery_kw, curtailed_kw=curtailed_kw)
    return replace(solution, schedule=_either(problem, ~_on_breached_feeders(problem, schedule, calm), calm, schedule))


def _untied(problem: Problem) -> np.ndarray:
    """[site]: its cost is its bill and its aging."""
    untied = problem.fleet.sites.in_service & ~problem.trading & (not problem.availability_price)
    if problem.usage_price is not None:
        untied &= ~problem.usage_price.any(axis=1)
    for keeping in problem.keeping:
        untied &= problem.fleet.by_site @ (keeping.worth_per_kwh.sum(axis=1) + keeping.charging_price.sum(axis=1)) == 0
    return untied


def _worth_the_time(problem: Problem) -> np.ndarray | bool:
    """[site]. Calming takes half as long as the sweep, so a large fleet has it only where ties make a battery reverse.

    Elsewhere control follows the meter, and a tie shows only in the plan's tables.
    """
    fleet = problem.fleet
    if len(fleet.sites) <= _MOST_SITES:
        return True
    cycling_pays = (problem.tariff_export_price - problem.tariff_import_price).max(axis=1) > 0
    return cycling_pays[fleet.sites.tariff] | (np.bincount(fleet.batteries.site) > 1)


def _restless(problem: Problem, schedule: Schedule, sites: np.ndarray) -> tuple[np.ndarray, Planned]:
    """Returns those of these sites that start a run, or cut PV, in a slot which could be moved."""
    fleet = problem.fleet
    rows = fleet.battery_rows(sites)
    first = np.searchsorted(fleet.batteries.site[rows], sites)
    banded = np.zeros((len(rows), len(problem.slots)), dtype=bool)
    for band_kw in schedule.band_kw.values():
        banded |= band_kw[rows] > 0
    movable = ~np.logical_or.reduceat(banded, first)
    for event in problem.events:
        movable &= ~np.outer(event.covers(fleet.sites.feeder[sites]), event.during(problem.slots.edges) > 0)
    starts = np.logical_or.reduceat(starts_run(schedule.battery_kw[rows], np.zeros(len(rows))), first)
    stirs = (starts | (schedule.curtailed_kw[sites] > RESTING_KW))[:, 1:] & movable[:, 1:] & movable[:, :-1]
    sites, movable = sites[stirs.any(axis=1)], movable[stirs.any(axis=1)]
    return sites, Planned(problem.of_sites(sites), schedule.of_sites(sites, fleet.battery_rows(sites)), movable)


def _taken(planned: Planned, proposal: Proposal) -> Planned:
    """Each stretch is judged by its cost, and then each site by all the rules."""
    problem, stretches = planned.problem, proposal.stretches
    proposed = replace(planned, schedule=_as_schedule(planned, proposal))
    dearer = stretches.total(_slot_costs(proposed) - _slot_costs(planned) - _TIE * problem.price_scale) > 0
    kept = proposal.wanted & ~dearer
    proposed = replace(planned, schedule=_either(problem, kept, proposed.schedule, planned.schedule))

    sound = kept.any(axis=1) & (proposed.starts.sum(axis=1) <= planned.starts.sum(axis=1))
    if not sound.any():
        return planned
    replayed = SiteReplay(problem, proposed.schedule)
    sound[[row for row, _ in replayed.broken_rules()]] = False
    drawn_kwh = replayed.energy_kwh[:, -1] - SiteReplay(problem, planned.schedule).energy_kwh[:, -1]
    sound &= problem.fleet.by_site @ np.abs(drawn_kwh) < 10 * _ROUNDING_KW
    if problem.peak is not None:
        rise_kw = problem.peak.level_kw(proposed.grid_kw) - problem.peak.level_kw(planned.grid_kw)
        sound &= rise_kw.max(axis=1) <= _ROUNDING_KW
    return replace(planned, schedule=_either(problem, sound[:, None], proposed.schedule, planned.schedule))


def _as_schedule(planned: Planned, proposal: Proposal) -> Schedule:
    schedule, site = planned.schedule, planned.problem.fleet.batteries.site
    stretches, battery_kw = proposal.stretches.of_rows(site), np.zeros_like(schedule.battery_kw)
    for sign in (1, -1):
        own_kw, site_kw = np.maximum(sign * schedule.battery_kw, 0), np.maximum(sign * proposal.power_kw, 0)[site]
        battery_kw += sign * site_kw * stretches.total(own_kw) / np.maximum(stretches.total(site_kw), 1e-12)
    cut_kw = np.maximum(schedule.curtailed_kw + (proposal.power_kw - planned.power_kw) * proposal.moves_the_cut, 0)
    return replace(schedule, battery_kw=battery_kw, curtailed_kw=cut_kw)


def _slot_costs(planned: Planned) -> np.ndarray:
    """[site, slot], per hour. A rating or a limit that is passed costs more than any tie."""
    problem, battery_kw = planned.problem, planned.schedule.battery_kw
    fleet, batteries, sites = problem.fleet, problem.fleet.batteries, problem.fleet.sites
    rated_kw = np.clip(battery_kw, -batteries.max_charge_kw[:, None], batteries.max_discharge_kw[:, None])
    allowed_kw = np.clip(planned.grid_kw, -sites.export_limit_kw[:, None], sites.import_limit_kw[:, None])
    beyond_kw = fleet.by_site @ np.abs(battery_kw - rated_kw) + np.abs(planned.grid_kw - allowed_kw)
    costs = problem.bills(planned.grid_kw) / problem.slots.step_h + problem.price_scale * beyond_kw
    return costs + fleet.by_site @ batteries.aging.hourly_cost(battery_kw)


def _on_breached_feeders(problem: Problem, before: Schedule, calm: Schedule) -> np.ndarray:
    """[site, 1]: the calmer schedules take its feeder past a limit, or further past it."""
    fleet, feeders = problem.fleet, problem.fleet.feeders
    of_batteries, breached = fleet.by_feeder @ fleet.by_site, np.zeros(len(feeders) + 1, dtype=bool)
    net_kw = fleet.by_feeder @ problem.load_kw - fleet.by_feeder @ problem.pv_kw
    flows_kw = [net_kw + fleet.by_feeder @ s.curtailed_kw - of_batteries @ s.battery_kw for s in (before, calm)]
    for sign, limit_kw in ((1, feeders.import_limit_kw), (-1, feeders.export_limit_kw)):
        names = [p.rules.name for p in problem.products if p.rules.two_way or sign < 0]
        room_kw = limit_kw[:, None] - sum(of_batteries @ before.band_kw[name] for name in names)
        breached[:-1] |= (sign * flows_kw[1] > np.maximum(room_kw, sign * flows_kw[0]) + _ROUNDING_KW).any(axis=1)
    return breached[fleet.sites.feeder, None]


def _either(problem: Problem, chosen: np.ndarray, one: Schedule, other: Schedule) -> Schedule:
    """Returns the first schedule at the chosen sites and slots, and the other one elsewhere."""
    if chosen.all():
        return one
    battery_kw = np.where(chosen[problem.fleet.batteries.site], one.battery_kw, other.battery_kw)
    return replace(other, battery_kw=battery_kw, curtailed_kw=np.where(chosen, one.curtailed_kw, other.curtailed_kw))
