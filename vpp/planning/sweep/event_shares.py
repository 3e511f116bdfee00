"""Shares each event out among the feeders that it covers, since the sweep prices only a feeder's limits."""

from dataclasses import dataclass, replace

import numpy as np

from vpp.model.events import WHOLE_FLEET, Event
from vpp.model.fleet import Feeders
from vpp.planning.envelope import power_range_kw
from vpp.planning.offer_steps import in_steps
from vpp.planning.problem import Problem, Solution
from vpp.planning.replay import TOLERANCE, replay


@dataclass(frozen=True)
class Missed:
    """How a schedule fared under some shares. Arrays are [feeder, slot]."""

    energy_kwh: float  # beyond every limit, and infinite if the schedule fails its replay
    wanted_kw: np.ndarray  # the import with which its sites would have kept their export limits
    short: np.ndarray  # that is more than its share

    @classmethod
    def by(cls, solution: Solution, problem: Problem, limit_kw: np.ndarray) -> "Missed":
        """`limit_kw` is what `feeder_limits_kw` gave."""
        fleet, outcome = problem.fleet, replay(problem, in_steps(problem, solution).schedule)
        wanted_kw = fleet.by_feeder @ np.maximum(outcome.grid_kw, -fleet.sites.export_limit_kw[:, None])
        energy_kwh = np.inf if outcome.faults else outcome.missed_limits_kwh
        return cls(energy_kwh, wanted_kw, wanted_kw > limit_kw[:, 0] + TOLERANCE)


def has_shares(problem: Problem) -> bool:
    """Some event covers several feeders."""
    return len(np.unique(problem.fleet.sites.feeder)) > 1 and any(e.feeder == WHOLE_FLEET for e in problem.events)


def all_on_feeders(problem: Problem) -> Problem:
    """An event is shared out among feeders, so sites with none get one that has no limits of its own."""
    fleet, feeders = problem.fleet, problem.fleet.feeders
    sites = replace(fleet.sites, feeder=fleet.feeder_or_none)
    limits_kw = (np.append(limit_kw, np.inf) for limit_kw in (feeders.import_limit_kw, feeders.export_limit_kw))
    return replace(problem, fleet=replace(fleet, sites=sites, feeders=Feeders(np.append(feeders.id, ""), *limits_kw)))


def feeder_limits_kw(problem: Problem, idle_kw: np.ndarray, missed: Missed | None) -> np.ndarray:
    """[feeder, import or export, slot]. Each feeder takes a share of an event's cut by what its batteries could give.

    After a miss, a feeder that was short gets what it wanted, and the others make up for it.
    """
    fleet, feeders = problem.fleet, problem.fleet.feeders
    limit_kw = np.column_stack([feeders.import_limit_kw, feeders.export_limit_kw])[..., None]
    limit_kw = np.repeat(limit_kw, len(problem.slots), axis=2)
    for event in problem.events:
        inside = event.covers(np.arange(len(feeders)))
        from_kw, able_kw = idle_kw[inside], _able_kw(problem, event)[inside]
        if missed is not None:
            short = missed.short[inside]
            helped = short.any(axis=0) & ((able_kw * ~short).sum(axis=0) > TOLERANCE)
            from_kw, able_kw = np.where(helped, missed.wanted_kw[inside], from_kw), able_kw * ~(short & helped)
        unplanned_kw = problem.event_baseline_kw[event.covers(fleet.sites.feeder)].sum(axis=0)
        most_kw = event.most_kw(unplanned_kw, problem.slots.edges)
        during = np.isfinite(most_kw)
        share_kw = from_kw - able_kw / able_kw.sum(axis=0) * (from_kw.sum(axis=0) - np.where(during, most_kw, 0))
        limit_kw[inside, 0] = np.minimum(limit_kw[inside, 0], np.where(during, share_kw, np.inf))
    return limit_kw


def _able_kw(problem: Problem, event: Event) -> np.ndarray:
    """[feeder, slot]: what the batteries could give throughout the event, having charged for it if they may."""
    fleet, batteries = problem.fleet, problem.fleet.batteries
    begins = max(event.start, problem.slots.start)
    gained_kwh = (
        batteries.max_charge_kw
        * fleet.sites.may_charge_from_grid[batteries.site]
        * (begins - problem.slots.start)
        / 3600
    )
    held_kwh = (
        np.clip(problem.energy_kwh + gained_kwh, batteries.floor_kwh, batteries.ceiling_kwh) - batteries.floor_kwh
    )
    power_kw = np.minimum(batteries.max_discharge_kw, held_kwh * 3600 / (event.end - begins))
    return fleet.by_feeder @ np.minimum(power_range_kw(problem)[1], (fleet.by_site @ power_kw)[:, None]) + 1e-9
