"""Holds what the plan wishes for the present slot, as columns that outlive a change of the fleet."""

import math
from collections.abc import Iterable

import numpy as np

from vpp.control.bands import least_powers_kw, peak_cap_kw, planned_band_kw, prices_in, stores_spill
from vpp.control.pacing import WAITS_FROM_S
from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.model.events import Event
from vpp.model.fleet import Fleet
from vpp.model.rows import RowState, per_battery, per_load, per_site
from vpp.planning.loads.running import Running
from vpp.planning.plan import Plan


class Guidance(RowState):
    """A row that no plan covers has its column's first value, with which a site follows its meter."""

    covered: np.ndarray = per_site(False)
    min_kw: np.ndarray = per_battery(-np.inf)
    max_kw: np.ndarray = per_battery(np.inf)
    least_discharge_kw: np.ndarray = per_battery(0.0)  # that pays for its running loss
    least_charge_kw: np.ndarray = per_battery(0.0)
    planned_kw: np.ndarray = per_battery(0.0)
    band_kw: dict[str, np.ndarray] = per_battery(0.0)  # of each product
    load_kw: np.ndarray = per_load(np.nan)
    _first_need_kwh: np.ndarray = per_load(np.nan)  # what it needed when this slot of this plan was taken
    net_load_kw: np.ndarray = per_site(np.nan)  # as forecast
    sunless: np.ndarray = per_site(False)  # no PV is forecast
    shifted_kw: np.ndarray = per_site(0.0)  # what its flexible loads draw beyond what they would by themselves
    peak_cap_kw: np.ndarray = per_site(np.inf)
    curtails: np.ndarray = per_site(False)
    stores_spill: np.ndarray = per_site(True)  # PV that a limit would cut is worth storing
    pv_export_kw: np.ndarray = per_site(np.inf)  # the most of its PV that is worth exporting
    pv_cap_kw: np.ndarray = per_site(np.inf)  # where the site is paid to import

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self.band_kw = {}
        self._plan: Plan | None = None
        self._slot: int | None = None
        self._events: list[Event] = []  # those that touch the slot
        self._next: Guidance | None = None  # after a restart, that of the stored plan's next slot
        self.span = -math.inf, math.inf  # the slot's start and end
        self.forgone_kw = 0.0  # of the nomination, which the plan gives up in this slot for what outranks it
        self.ran_out = False  # the last plan has ended, and no other has come

    def forget(self) -> None:
        """Every site follows its meter until there is another plan."""
        Guidance.__init__(self, self.fleet)

    def follow(self, plan: Plan | None, now: float, needed_kwh: np.ndarray) -> bool:
        """Takes the plan's present slot, and returns whether that is a new one.

        After a reload or a restart there is no plan for a moment. The last wishes then hold for one more interval.
        """
        if plan is None:
            return self._go_on(now)
        slot = plan.problem.slots.holding(now)
        afresh = plan is not self._plan or slot != self._slot
        if afresh and slot is None:
            self.forget()
        elif afresh and slot is not None:
            self._take(plan, slot)
        self._plan, self._slot, self.ran_out = plan, slot, slot is None
        if slot is not None and plan.loads is not None:
            load_kw = _load_kw(plan.loads, now, self._had_kwh(needed_kwh))
            self.load_kw = np.where(self.covered[self.fleet.loads.site], load_kw, np.nan)
        return afresh

    def following(self) -> "Guidance | None":
        """Returns the wishes for the next slot, if they are known."""
        plan, slot = self._plan, self._slot
        if plan is None or slot is None or plan.fleet_version != self.fleet.version:
            return self._next
        if slot + 1 == len(plan.problem.slots):
            return None
        following = Guidance(self.fleet)
        following._take(plan, slot + 1)
        if plan.loads is not None:
            following.load_kw = plan.loads.power_at(following.span[0])
        return following

    def resume(self, span: tuple[float, float], events: Iterable[Event], following: "Guidance | None") -> None:
        """Says which slot its restored columns are for, and what comes after it."""
        self.span = span
        self._events = [event for event in events if event.start < span[1] and span[0] < event.end]
        self._next = following

    def least_kw(self, now: float) -> np.ndarray:
        """Returns `min_kw` at this time. A plan serves an event for whole slots, but need not discharge outside it."""
        min_kw, feeder = self.min_kw, self.fleet.sites.feeder
        for event in self._events:
            if not event.start <= now < event.end:
                min_kw = np.where(event.covers(feeder)[self.fleet.batteries.site], np.minimum(min_kw, 0), min_kw)
        return min_kw

    def _had_kwh(self, needed_kwh: np.ndarray) -> np.ndarray:
        """[load]: how far its need has fallen in this slot. It is NaN if not known, and infinite once that is met."""
        needed_kwh = np.where(np.isfinite(needed_kwh), needed_kwh, np.nan)
        self._first_need_kwh = np.fmax(self._first_need_kwh, needed_kwh)  # a window may open within the slot
        return np.where(needed_kwh <= 0, np.inf, self._first_need_kwh - needed_kwh)

    def _go_on(self, now: float) -> bool:
        if moved_on := self._next is not None and now >= self.span[1]:
            vars(self).update(vars(self._next))
        start, end = self.span
        if now >= end + (end - start):
            self.forget()
        return moved_on

    def _take(self, plan: Plan, slot: int) -> None:
        problem, fleet = plan.problem, self.fleet
        start = problem.slots.start + slot * problem.slots.step_s
        self.resume((start, start + problem.slots.step_s), problem.events, following=None)
        self.covered = problem.fleet.sites.in_service
        self.min_kw, self.max_kw = planned_band_kw(fleet, plan, slot)
        self.planned_kw = np.clip(plan.schedule.battery_kw[:, slot], self.min_kw, self.max_kw)
        self.band_kw = {name: kw[:, slot] for name, kw in plan.schedule.band_kw.items()}
        self.load_kw = np.full(len(fleet.loads), np.nan)
        self._first_need_kwh = np.full(len(fleet.loads), np.nan)
        self.net_load_kw = problem.load_kw[:, slot] - problem.pv_kw[:, slot]
        self.sunless = problem.pv_kw[:, slot] <= NEGLIGIBLE_KW
        self.shifted_kw = np.zeros(len(fleet.sites)) if problem.shifted_kw is None else problem.shifted_kw[:, slot]
        self.peak_cap_kw = peak_cap_kw(plan, slot)
        self.forgone_kw = _forgone_kw(plan, slot)
        if fleet.batteries.lose_when_running:
            self.least_discharge_kw, self.least_charge_kw = least_powers_kw(fleet, plan, slot)
        if fleet.sites.pv_curtailable.any() or fleet.sites.cuts_pv.any():
            self.stores_spill = stores_spill(fleet, plan, slot)
        if fleet.sites.pv_curtailable.any():
            self._take_curtailment(plan, slot)

    def _take_curtailment(self, plan: Plan, slot: int) -> None:
        problem, (import_price, export_price) = plan.problem, prices_in(plan, slot)
        curtailed_kw, grid_kw = plan.schedule.curtailed_kw[:, slot], plan.outcome.grid_kw[:, slot]
        self.curtails = (curtailed_kw > NEGLIGIBLE_KW) & self.covered
        export_loses = (export_price < 0) & self.covered
        self.pv_export_kw = np.where(export_loses, np.maximum(-grid_kw, 0), np.inf)
        paid_to_import = self.curtails & (grid_kw > NEGLIGIBLE_KW) & (import_price < 0)
        self.pv_cap_kw = np.where(paid_to_import, problem.pv_kw[:, slot] - curtailed_kw, np.inf)


def _load_kw(running: Running, now: float, had_kwh: np.ndarray) -> np.ndarray:
    """[load]: its planned power, or zero if its window is about to open."""
    needs, load_kw = running.needs, running.power_at(now, had_kwh)
    opening = needs.load[(now < needs.start) & (needs.start <= now + WAITS_FROM_S)]
    load_kw[opening] = np.nan_to_num(load_kw[opening])
    return load_kw


def _forgone_kw(plan: Plan, slot: int) -> float:
    """A plan may keep energy from the nomination for a later event or limit, and steering must not spend that."""
    problem, fleet = plan.problem, plan.problem.fleet
    outranked = problem.events or len(fleet.feeders) or fleet.sites.limited.any()
    if problem.nominated_kw is None or not outranked:
        return 0.0
    return float(np.nan_to_num(problem.nominated_kw[slot] - plan.outcome.traded_kw[slot]))
