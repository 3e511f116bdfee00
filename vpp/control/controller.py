"""One control step: frozen readings, the plan and the markets' obligations in, commands out."""

import math
from dataclasses import replace

import numpy as np

from vpp.control.allocation import Reach
from vpp.control.bands import meter_following_bands, overridden, planned_bands
from vpp.control.curtailment import pv_limits_kw
from vpp.control.limits import within_feeders, within_inverters
from vpp.control.outbox import BAND_COLUMNS, Commands, Outbox
from vpp.control.services import Services
from vpp.control.state import FleetState
from vpp.control.terms import within_events, within_permissions
from vpp.control.timing import Timing
from vpp.model.absent import or_zero
from vpp.model.fleet import Fleet
from vpp.model.loads import NO_LOADS, Loads
from vpp.model.obligations import Delivery, Obligations
from vpp.model.row_map import RowMap
from vpp.planning.plan import Plan
from vpp_drivers.law import Room
from vpp_drivers.net_load import NetLoadEstimator

# A site that appears waits this long for a plan that includes it, and is then told to follow its meter.
PLAN_GRACE_S = 3.0
_AT_LIMIT_KW = 0.1
_NO_OBLIGATIONS = Obligations()


class Controller:
    def __init__(
        self, fleet: Fleet, timing: Timing, epoch: int, grace_s: float = PLAN_GRACE_S, loads: Loads = NO_LOADS
    ) -> None:
        self._grace_s = grace_s
        self._fleet = fleet
        self._timing = timing
        self.outbox = Outbox(fleet, timing, epoch, loads)
        self._services = Services(fleet, timing)
        self._net_load = NetLoadEstimator(len(fleet.sites))
        self._serving_since = np.full(len(fleet.sites), np.nan)
        self._plan: Plan | None = None
        self._slot: int | None = None
        self._kept_until = math.inf  # of bands that are left from the plan of an earlier fleet
        self._bands = meter_following_bands(fleet)
        self._planned_kw = np.zeros(len(fleet.batteries))
        self._load_kw = np.full(len(loads), np.nan)
        self.delivery = Delivery()  # as of the last step

    def forget_plan(self) -> None:
        """Every site follows its meter until there is another."""
        self._plan, self._slot, self._kept_until = None, None, math.inf
        self._bands, self._planned_kw = meter_following_bands(self._fleet), np.zeros(len(self._fleet.batteries))
        self._load_kw = np.full_like(self._load_kw, np.nan)

    def successor(self, fleet: Fleet, row_map: RowMap, loads: Loads, load_row: np.ndarray) -> "Controller":
        """For a changed fleet. The sites that stay keep their bands for an interval, by when there should be a plan.

        `load_row` is each load's row in the old fleet, or -1.
        """
        heir = Controller(fleet, self._timing, 0, self._grace_s, loads)
        heir.outbox = self.outbox.successor(fleet, row_map, loads)
        heir._load_kw = np.minimum(np.append(self._load_kw, np.nan)[load_row], loads.max_kw)
        heir._serving_since = row_map.sites(self._serving_since, np.nan)
        heir._planned_kw, heir._kept_until = row_map.batteries(self._planned_kw, 0.0), self._kept_until
        rated = heir._bands
        kept = {
            name: np.clip(
                row_map.batteries(getattr(self._bands, name), getattr(rated, name)), rated.min_kw, rated.max_kw
            )
            for name in BAND_COLUMNS
        }
        heir._bands = replace(rated, **kept)
        if self._plan is not None and self._slot is not None:
            heir._kept_until = self._plan.problem.slots.edges[self._slot + 1] + self._plan.problem.slots.step_s
        return heir

    def curtailing(self, state: FleetState) -> np.ndarray:
        """[site]: PV is held at its limit, so what it could give is not known."""
        return state.pv_kw >= self.outbox.pv_limit_kw - _AT_LIMIT_KW

    def step(self, state: FleetState, plan: Plan | None, obligations: Obligations = _NO_OBLIGATIONS) -> Commands:
        """The commands that have to go out now. Sites out of service are released, and all once the plan runs out."""
        fleet, now = self._fleet, state.time
        appeared = state.in_service & np.isnan(self._serving_since)
        self._serving_since = np.where(state.in_service, np.fmin(self._serving_since, now), np.nan)
        net_load_kw = self._net_load.update(now, state.grid_kw, fleet.by_site @ state.battery_kw)
        self.delivery = Delivery()

        slot = None if plan is None else plan.problem.slots.holding(now)
        if plan is not None and slot is None:
            return self.outbox.release(now, self.outbox.live | appeared)
        if plan is None and now >= self._kept_until:
            self.forget_plan()
        afresh = plan is not self._plan or slot != self._slot
        planned = None if plan is None or slot is None else (plan, slot)
        commanded = (now - self._serving_since >= self._grace_s) | (self.outbox.live & state.in_service)
        if planned is not None:
            if afresh:
                self._plan, self._slot, self._bands = plan, slot, planned_bands(fleet, *planned)
                self._planned_kw = np.clip(
                    planned[0].schedule.battery_kw[:, slot], self._bands.min_kw, self._bands.max_kw
                )
            problem, running = planned[0].problem, planned[0].loads
            self._load_kw = np.full_like(self._load_kw, np.nan) if running is None else running.power_at(now)
            commanded |= state.in_service & problem.fleet.sites.in_service
            if (silent := np.isnan(net_load_kw)).any():  # it still loads its feeder; the forecast stands in for it
                net_load_kw = np.where(silent, problem.load_kw[:, slot] - problem.pv_kw[:, slot], net_load_kw)

        net_load_kw, pv_kw = or_zero(net_load_kw) * state.on_grid, or_zero(state.pv_kw)
        batteries, ours = fleet.batteries, commanded[fleet.batteries.site]
        rated = Room(
            np.fmin(batteries.max_charge_kw, state.available_charge_kw) * ours,
            np.fmin(batteries.max_discharge_kw, state.available_discharge_kw) * ours,
        )
        soc, min_soc = or_zero(state.soc), state.min_soc(fleet)
        room = rated.within(soc, min_soc, batteries.max_soc, batteries.capacity_kwh, self._timing.revert_s)
        if obligations.any:
            reach = Reach.of(fleet, rated, soc, min_soc, net_load_kw, pv_kw, state.barred)
            bands, self.delivery = self._services.deliver(
                state, obligations, self.outbox.bands, self._bands, self._planned_kw, afresh, reach, room
            )
        else:
            bands = self._services.rest(self._bands)

        bands = within_feeders(
            fleet, within_inverters(fleet, overridden(fleet, bands, state.override_kw), pv_kw), net_load_kw, room
        )
        bands = within_permissions(
            fleet, within_events(fleet, bands, () if plan is None else plan.problem.events, now, net_load_kw, room)
        )
        pv_limit_kw = pv_limits_kw(fleet, planned, bands, room, net_load_kw, pv_kw, self.curtailing(state))
        return self.outbox.send(
            now, commanded, bands, pv_limit_kw, afresh, np.maximum(batteries.min_soc, state.floor_soc), self._load_kw
        )

    def release_all(self, now: float) -> Commands:
        """Every site, since an earlier run may have left a command with one that this run never heard."""
        return self.outbox.release(now, np.ones(len(self._fleet.sites), dtype=bool))
