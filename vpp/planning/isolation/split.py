"""Splits a problem into the sites that are left out and the rest, and joins the two into one plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vpp.model.fleet import EVERY_MARKET
from vpp.model.inverter import cut_kw
from vpp.planning.baseline import own_use_kw, self_consumption_kw
from vpp.planning.first_slot import with_peak_so_far
from vpp.planning.isolation.blanks import blanked
from vpp.planning.loads.running import Running, with_running_loads
from vpp.planning.plan import Plan
from vpp.planning.problem import Problem
from vpp.planning.replay import replay
from vpp.planning.replay.loads import with_loads


@dataclass(frozen=True)
class FleetSplit:
    """A site that is left out runs by itself: its batteries follow its meter, and its flexible loads do not wait."""

    problem: Problem
    reasons: Mapping[int, str] = field(default_factory=dict)  # for the row of each site that is left out
    scheduled: Running | None = None  # the flexible loads, once they have been

    def without(self, reasons: Mapping[int, str]) -> "FleetSplit":
        """Leaves these sites out too."""
        return replace(self, reasons={**reasons, **self.reasons})

    def with_schedule(self, of_rest: Running) -> "FleetSplit":
        """Takes a schedule for the needs of `rest`."""
        assert self._running is not None
        needs, cell_kw = self._running.needs, self._running.cell_kw.copy()
        cell_kw[~self._out[needs.cells.site]] = of_rest.cell_kw
        return replace(self, scheduled=Running(needs, cell_kw))

    @cached_property
    def rest(self) -> Problem:
        """What the solvers are asked. Of a site that is left out they see only the flow at its meter."""
        problem, needs = self._loaded, self.problem.needs
        if needs is not None and self.scheduled is None:
            problem = replace(problem, needs=needs.where(~self._out[needs.loads.site[needs.load]]) or None)
            problem = replace(problem, load_kw=np.where(self._out[:, None], problem.load_kw, self.problem.load_kw))
            problem = replace(problem, shifted_kw=problem.load_kw - self._loaded.load_kw + self._loaded.shifted_kw)
            problem = replace(problem, unbacked_kw=None)
        if not self.reasons:
            return problem
        part, (battery_kw, curtailed_kw) = self._part, self._own_kw
        return blanked(problem, self._out, part.net_load_kw + curtailed_kw - part.fleet.by_site @ battery_kw)

    def joined(self, of_rest: Plan) -> Plan:
        """Returns the whole fleet's plan, whose figures count what the sites that are left out do by themselves."""
        plan = self._with_own_power(of_rest) if self.reasons else of_rest
        if self._running is None:
            return plan
        return replace(plan, outcome=with_loads(plan.outcome, plan.problem, self._running), loads=self._running)

    def _with_own_power(self, plan: Plan) -> Plan:
        """All that is dispatched has passed its replay. This one only prices the whole, and finds its shortfalls."""
        fleet, out = self.problem.fleet, self._out
        battery_kw, curtailed_kw = plan.schedule.battery_kw.copy(), plan.schedule.curtailed_kw.copy()
        battery_kw[out[fleet.batteries.site]], curtailed_kw[out] = self._own_kw
        schedule = replace(plan.schedule, battery_kw=battery_kw, curtailed_kw=curtailed_kw)
        sites = replace(fleet.sites.without(EVERY_MARKET * out), in_service=fleet.sites.in_service & ~out)
        problem = replace(self._loaded, fleet=replace(fleet, sites=sites), uncertainty=None)
        return replace(
            plan,
            problem=problem,
            solution=replace(plan.solution, schedule=schedule),
            outcome=replace(replay(problem, schedule), faults=(), faulty_sites={}, faulty_feeders={}),
            left_out={sites.id[row]: why for row, why in sorted(self.reasons.items()) if fleet.sites.in_service[row]},
        )

    @cached_property
    def _out(self) -> np.ndarray:
        """[site]"""
        out = np.zeros(len(self.problem.fleet.sites), dtype=bool)
        out[list(self.reasons)] = True
        return out

    @cached_property
    def _running(self) -> Running | None:
        if (needs := self.problem.needs) is None:
            return None
        at_once = Running.at_once(needs)
        if self.scheduled is None:
            return at_once
        return Running(needs, np.where(self._out[needs.cells.site], at_once.cell_kw, self.scheduled.cell_kw))

    @cached_property
    def _loaded(self) -> Problem:
        """The problem with the flexible loads as part of each site's load."""
        problem = self.problem
        if self._running is None:
            return problem
        loaded = with_running_loads(problem, self._running)
        return loaded if self.scheduled is None else with_peak_so_far(loaded, self._running)

    @cached_property
    def _part(self) -> Problem:
        return self._loaded.of_sites(np.flatnonzero(self._out))

    @cached_property
    def _own_kw(self) -> tuple[np.ndarray, np.ndarray]:
        """The battery power of the sites that are left out, and the PV that their own limits cut off."""
        part, fleet = self._part, self._part.fleet
        unbacked_kw = 0.0 if part.unbacked_kw is None else part.unbacked_kw
        wanted_kw = own_use_kw(fleet.sites, part.net_load_kw, part.pv_kw, unbacked_kw)
        if part.held is not None:
            wanted_kw = wanted_kw * ~part.held
        battery_kw = self_consumption_kw(fleet.batteries, part.energy_kwh, wanted_kw, part.slots.step_h)
        return battery_kw, cut_kw(fleet.sites, part.load_kw, part.pv_kw, fleet.by_site @ battery_kw, commanded=True)
