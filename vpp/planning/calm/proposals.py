"""Proposes calmer powers for some sites. Each proposal keeps the energy that every battery has after a stretch."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpp.model.allowances import opens
from vpp.model.battery import drawn_kwh, room_for
from vpp.model.inverter import most_export_kw
from vpp.planning.calm.stretches import RESTING_KW, Stretches, direction_of, starts_run
from vpp.planning.envelope import power_range_kw
from vpp.planning.problem import Problem, Schedule

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Planned:
    """Some sites with their schedule. Arrays are [site, slot]."""

    problem: Problem
    schedule: Schedule
    movable: np.ndarray  # no band and no event rests on it

    @cached_property
    def power_kw(self) -> np.ndarray:
        return self.problem.fleet.by_site @ self.schedule.battery_kw

    @cached_property
    def grid_kw(self) -> np.ndarray:
        return self.problem.net_load_kw + self.schedule.curtailed_kw - self.power_kw

    @property
    def last_kw(self) -> np.ndarray:
        """[battery]"""
        return np.zeros(len(self.problem.soc)) if self.problem.last_kw is None else self.problem.last_kw

    @cached_property
    def starts(self) -> np.ndarray:
        """How many of its batteries begin a run."""
        return self.problem.fleet.by_site @ starts_run(self.schedule.battery_kw, self.last_kw)

    @cached_property
    def prices(self) -> list[np.ndarray]:
        """All that must stay the same through a stretch, for its slots to cost alike."""
        problem = self.problem
        return [problem.import_price, problem.export_price, *(each.window for each in problem.allowances)]

    @cached_property
    def gentle_kw(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that it may take and give, within its limits and at the lowest cost of aging."""
        fleet, batteries = self.problem.fleet, self.problem.fleet.batteries
        cheapest_kw = batteries.aging.power_paid_for_kw(batteries.aging.cost_per_kwh[:, 0])
        in_kw, out_kw = power_range_kw(self.problem)
        if (peak := self.problem.peak) is not None:
            reached_kw = replace(peak, granted_kw=None).cap_kw(self.grid_kw)
            in_kw = np.clip(reached_kw - self.problem.net_load_kw, 0, in_kw)
        return (
            np.minimum(in_kw, (fleet.by_site @ np.minimum(batteries.max_charge_kw, cheapest_kw))[:, None]),
            np.minimum(out_kw, (fleet.by_site @ np.minimum(batteries.max_discharge_kw, cheapest_kw))[:, None]),
        )


@dataclass(frozen=True)
class Proposal:
    stretches: Stretches
    wanted: np.ndarray  # [site, slot]: its stretch is to change
    power_kw: np.ndarray  # [site, slot]; each battery keeps its share of a stretch's charging and of its discharging
    moves_the_cut: bool = False  # the meter stays as it is, and other PV is cut


def keeping_direction(planned: Planned) -> Proposal | None:
    """Where slots are alike, a battery goes on one way for as long as its window allows."""
    power_kw, inside = planned.power_kw, planned.movable & (planned.schedule.curtailed_kw < _ROUNDING)
    stretches = Stretches.of(inside, planned.problem.net_load_kw, *planned.prices)
    both_ways = (stretches.total(power_kw > RESTING_KW) > 0) & (stretches.total(power_kw < -RESTING_KW) > 0)
    if not (wanted := both_ways & (stretches.total(planned.starts) > 1)).any():
        return None
    fleet, problem = planned.problem.fleet, planned.problem
    change_kwh = -(fleet.by_site @ drawn_kwh(fleet.batteries, planned.schedule.battery_kw, problem.slots.step_h))
    queues = _Queues(stretches, direction_of(power_kw) * wanted)
    lowest_kwh, highest_kwh = fleet.by_site @ fleet.batteries.floor_kwh, fleet.by_site @ fleet.batteries.ceiling_kwh
    energy_kwh, direction = fleet.by_site @ problem.energy_kwh, direction_of(fleet.by_site @ planned.last_kw)
    sorted_kw = np.empty_like(power_kw)
    for slot in range(power_kw.shape[1]):
        heads, left = queues.heads(slot)
        after_kwh = energy_kwh + change_kwh.ravel()[heads]
        fits = (after_kwh >= lowest_kwh - 10 * _ROUNDING) & (after_kwh <= highest_kwh + 10 * _ROUNDING)
        keeps = _DIRECTIONS[:, None] == direction
        choice = np.argmax(left * (1 + 8 * fits + 4 * (_DIRECTIONS != 0)[:, None] + 2 * keeps), axis=0)
        taken = queues.take(slot, choice)
        sorted_kw[:, slot], energy_kwh = power_kw.ravel()[taken], energy_kwh + change_kwh.ravel()[taken]
        direction = direction_of(sorted_kw[:, slot])
    return Proposal(stretches, wanted, sorted_kw)


_DIRECTIONS = np.array([-1, 0, 1])


class _Queues:
    """Holds each stretch's slots of charging, of rest and of discharging, each kind in its order."""

    def __init__(self, stretches: Stretches, direction: np.ndarray) -> None:
        self._number = stretches.number
        kind = (3 * stretches.number + direction + 1).ravel()
        self._places = np.argsort(kind, kind="stable")
        counts = np.bincount(kind, minlength=3 * len(stretches.first))
        self._end = np.cumsum(counts)
        self._next = self._end - counts

    def heads(self, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """[direction, site]: the place of each queue's next slot, and whether it has one."""
        queue = 3 * self._number[:, slot] + np.arange(3)[:, None]
        return self._places[np.minimum(self._next[queue], len(self._places) - 1)], self._next[queue] < self._end[queue]

    def take(self, slot: int, choice: np.ndarray) -> np.ndarray:
        queue = 3 * self._number[:, slot] + choice
        self._next[queue] += 1
        return self._places[self._next[queue] - 1]


def without_pauses(planned: Planned, sign: int) -> Proposal | None:
    """At one price, discharging (1) or charging (-1) is done first and in one go."""
    own_kw, flow_kw = sign * planned.problem.net_load_kw, sign * planned.power_kw
    follows = own_kw > 0  # it covers load or stores surplus, and beyond that the other price would apply
    inside = planned.movable & (planned.schedule.curtailed_kw < _ROUNDING) & (flow_kw > -_ROUNDING)
    inside &= ~follows | (flow_kw < own_kw + RESTING_KW)
    stretches = Stretches.of(inside, follows, *planned.prices)
    begins = inside & starts_run(planned.power_kw, planned.problem.fleet.by_site @ planned.last_kw)
    ran_before = np.column_stack([sign * (planned.problem.fleet.by_site @ planned.last_kw), flow_kw[:, :-1]])
    first = np.diff(stretches.number, prepend=-1) != 0
    paused = stretches.total(begins * 1.0 + (first & (ran_before > RESTING_KW))) > 1
    most_kw = np.maximum(np.minimum(planned.gentle_kw[sign > 0], np.where(follows, own_kw, np.inf)), flow_kw)
    partly = inside & (flow_kw > RESTING_KW) & (flow_kw < most_kw - RESTING_KW)
    ragged = stretches.total(partly & (first | (np.abs(flow_kw - ran_before) > RESTING_KW))) > 1
    if not (wanted := paused | ragged).any():
        return None
    poured_kw = (
        stretches.poured_kw(flow_kw, most_kw) if sign > 0 else _charged_first_kw(planned, stretches, flow_kw, most_kw)
    )
    return Proposal(stretches, wanted, sign * poured_kw)


def storing_first(planned: Planned) -> Proposal | None:
    """The later sun is the less certain, so PV is stored before any is cut."""
    problem, cut_kw, charge_kw = planned.problem, planned.schedule.curtailed_kw, -planned.power_kw
    if not (cuts := cut_kw > RESTING_KW).any():
        return None
    limit_kw = most_export_kw(problem.fleet.sites, problem.load_kw, problem.pv_kw, commanded=True)
    may_cut = problem.fleet.sites.pv_curtailable[:, None] | (planned.grid_kw < RESTING_KW - limit_kw)
    stretches = Stretches.of(planned.movable & (charge_kw > -_ROUNDING))
    taken_kw = np.clip(charge_kw, 0, np.maximum(problem.pv_kw - cut_kw, 0)) * may_cut
    most_kw = np.clip(planned.gentle_kw[0] - charge_kw, 0, cut_kw) + taken_kw
    more_kw = _charged_first_kw(planned, stretches, taken_kw, most_kw) - taken_kw
    wanted = stretches.total(cuts & (more_kw > RESTING_KW)) > 0
    return Proposal(stretches, wanted, -(charge_kw + more_kw), moves_the_cut=True) if wanted.any() else None


def _charged_first_kw(planned: Planned, stretches: Stretches, moved_kw: np.ndarray, most_kw: np.ndarray) -> np.ndarray:
    """Pours this part of the charging into each stretch's earliest slots, within a lone battery's taper."""
    fleet, poured_kw = planned.problem.fleet, stretches.poured_kw(moved_kw, most_kw)
    rows = np.flatnonzero(fleet.batteries.tapers & (np.bincount(fleet.batteries.site) == 1)[fleet.batteries.site])
    if not len(rows):
        return poured_kw
    batteries, sites, dt = fleet.batteries[rows], fleet.batteries.site[rows], planned.problem.slots.step_h
    energy_kwh, left_kw = planned.problem.energy_kwh[rows], np.zeros(len(rows))
    opening, total_kw = opens(stretches.number), stretches.total(moved_kw)
    for slot in range(moved_kw.shape[1]):
        at = sites, slot
        left_kw, other_kw = np.where(opening[at], total_kw[at], left_kw), planned.power_kw[at] + moved_kw[at]
        room_kw = np.clip(room_for(batteries, energy_kwh, dt).charge_kw + other_kw, 0, most_kw[at])
        poured_kw[at] = np.minimum(left_kw, room_kw)
        left_kw, energy_kwh = left_kw - poured_kw[at], energy_kwh - drawn_kwh(batteries, other_kw - poured_kw[at], dt)
    return poured_kw


def keeping_shares(planned: Planned) -> Proposal | None:
    """Batteries behind one meter run together for as long as the site runs one way, and do not take turns."""
    fleet = planned.problem.fleet
    if len(fleet.batteries) == len(fleet.sites):
        return None
    stretches = Stretches.of(planned.movable, direction_of(planned.power_kw))
    wanted = stretches.total(planned.starts) > np.bincount(fleet.batteries.site)[:, None]
    return Proposal(stretches, wanted, planned.power_kw) if wanted.any() else None
