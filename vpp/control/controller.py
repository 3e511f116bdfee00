"""One control step: frozen readings and the plan in, commands out."""

import numpy as np

from vpp.control.bands import meter_following_bands, planned_bands
from vpp.control.curtailment import pv_limits_kw
from vpp.control.limits import within_feeders, within_inverters
from vpp.control.outbox import Outbox
from vpp.control.state import FleetState
from vpp.control.timing import Timing
from vpp.fleet import Fleet
from vpp.planning.plan import Plan
from vpp_drivers.law import Room
from vpp_drivers.messages import Command
from vpp_drivers.net_load import NetLoadEstimator

# A site that appears waits this long for a plan that includes it, and is then told to follow its meter.
PLAN_GRACE_S = 3.0
_AT_LIMIT_KW = 0.1


class Controller:
    def __init__(self, fleet: Fleet, timing: Timing, epoch: int) -> None:
        self._fleet = fleet
        self._timing = timing
        self._outbox = Outbox(fleet, timing, epoch)
        self._net_load = NetLoadEstimator(len(fleet.sites))
        self._serving_since = np.full(len(fleet.sites), np.nan)
        self._plan: Plan | None = None
        self._slot: int | None = None
        self._bands = meter_following_bands(fleet)

    def curtailing(self, state: FleetState) -> np.ndarray:
        """[site]: PV is held at its limit, so what it could give is not known."""
        return state.pv_kw >= self._outbox.pv_limit_kw - _AT_LIMIT_KW

    def step(self, state: FleetState, plan: Plan | None) -> dict[str, Command]:
        """The commands that have to go out now. Sites out of service are released, and all once the plan runs out."""
        fleet, now = self._fleet, state.time
        appeared = state.in_service & np.isnan(self._serving_since)
        self._serving_since = np.where(state.in_service, np.fmin(self._serving_since, now), np.nan)
        net_load_kw = self._net_load.update(now, state.grid_kw, fleet.by_site @ state.battery_kw)

        slot = None if plan is None else plan.problem.slots.holding(now)
        if plan is not None and slot is None:
            return self._outbox.release(now, self._outbox.live | appeared)
        afresh = plan is not self._plan or slot != self._slot
        planned = None if plan is None or slot is None else (plan, slot)
        commanded = now - self._serving_since >= PLAN_GRACE_S
        if planned is not None:
            if afresh:
                self._plan, self._slot, self._bands = plan, slot, planned_bands(fleet, *planned)
            problem = planned[0].problem
            commanded |= state.in_service & problem.fleet.sites.in_service
            # A silent site still loads its feeder; the forecast stands in for it.
            forecast_kw = problem.load_kw[:, slot] - problem.pv_kw[:, slot]
            net_load_kw = np.where(np.isnan(net_load_kw), forecast_kw, net_load_kw)

        net_load_kw, pv_kw = np.nan_to_num(net_load_kw) * state.on_grid, np.nan_to_num(state.pv_kw)
        room = self._room(state, commanded)
        bands = within_feeders(fleet, within_inverters(fleet, self._bands, pv_kw), net_load_kw, room)
        pv_limit_kw = pv_limits_kw(fleet, planned, bands, room, net_load_kw, pv_kw, self.curtailing(state))
        releases = self._outbox.release(now, self._outbox.live & ~commanded)
        return releases | self._outbox.command(now, commanded, bands, pv_limit_kw, afresh)

    def release_all(self, now: float) -> dict[str, Command]:
        """Every site, since an earlier run may have left a command with one that this run never heard."""
        return self._outbox.release(now, np.ones(len(self._fleet.sites), dtype=bool))

    def _room(self, state: FleetState, commanded: np.ndarray) -> Room:
        batteries = self._fleet.batteries
        ours, min_soc = commanded[batteries.site], np.fmax(batteries.min_soc, state.reserve_soc)
        return Room(
            np.fmin(batteries.max_charge_kw, state.available_charge_kw) * ours,
            np.fmin(batteries.max_discharge_kw, state.available_discharge_kw) * ours,
        ).within(
            np.nan_to_num(state.soc),
            min_soc,
            batteries.max_soc,
            batteries.capacity_kwh,
            self._timing.revert_s,
        )
