"""Picks a solver, solves, and replays the result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from vpp.model.loads import Needs
from vpp.planning import milp
from vpp.planning.hedge.margins import offer_margins_kw
from vpp.planning.loads.cheapest import cheapest_first
from vpp.planning.loads.running import Running
from vpp.planning.offer_steps import in_steps
from vpp.planning.plan import Plan, PlanningError
from vpp.planning.problem import COMPILING, FleetPrices, Problem, Progress, SolverName
from vpp.planning.replay.loads import with_loads
from vpp.planning.workers import Threads, Workers

_LONGEST_EXPECTED_MILP_S = 10.0
_LONGEST_MILP_S = 20.0


@dataclass(frozen=True)
class Planner:
    """`timer` gives elapsed seconds."""

    time_limit_s: float
    timer: Callable[[], float]
    solver: SolverName = "auto"
    workers: Workers = field(default_factory=Threads)
    progress: Progress = lambda _stage, _done: None
    estimating: bool = True  # the sweep's gap
    most_nodes: int | None = None  # of the MILP's search, in place of HiGHS's own time limit

    def plan(self, problem: Problem, last_prices: FleetPrices | None = None) -> Plan:
        """Raises `PlanningError` if the answer fails the replay.

        Flexible loads are scheduled first. The batteries are then planned with them as part of each site's load.
        """
        if (needs := problem.needs) is None:
            return self._plan_batteries(problem, last_prices)
        started, running = self.timer(), self._schedule_loads(problem, needs)
        spent_s = self.timer() - started
        problem = replace(problem, load_kw=problem.load_kw + running.site_kw(len(problem.fleet.sites)), needs=None)
        rest = replace(self, time_limit_s=max(self.time_limit_s - spent_s, self.time_limit_s / 2))
        plan = rest._plan_batteries(problem, last_prices)
        if (outcome := with_loads(plan.outcome, problem, running)).faults:
            raise PlanningError(f"the loads' schedule failed its replay: {'; '.join(outcome.faults)}")
        return replace(plan, outcome=outcome, loads=running, seconds=plan.seconds + spent_s)

    def _schedule_loads(self, problem: Problem, needs: Needs) -> Running:
        """The MILP sees what the batteries can do for the loads, and for that may ignore their permissions."""
        self.progress("Scheduling the flexible loads", 0)
        if self._suits_milp(problem):
            free = np.ones(len(problem.fleet.sites), dtype=bool)
            sites = replace(problem.fleet.sites, may_charge_from_grid=free, may_export_from_battery=free)
            together = replace(problem, fleet=replace(problem.fleet, sites=sites))
            limit_s = min(self.time_limit_s / 3, np.inf if self.solver == "milp" else _LONGEST_EXPECTED_MILP_S)
            if (cell_kw := milp.solve(together, limit_s, self.timer, self.most_nodes).cell_kw) is not None:
                return Running(needs, cell_kw)
        return cheapest_first(problem, needs)

    def _suits_milp(self, problem: Problem) -> bool:
        in_time = expected_milp_s(problem) <= min(self.time_limit_s / 4, _LONGEST_EXPECTED_MILP_S)
        return self.solver == "milp" or (self.solver == "auto" and in_time)

    def _plan_batteries(self, problem: Problem, last_prices: FleetPrices | None) -> Plan:
        if (uncertainty := problem.uncertainty) is None or not uncertainty.spread_kw.any():
            return self._solve(replace(problem, uncertainty=None), last_prices)
        from vpp.planning.hedge.bands import hedged_bands_kw  # it loads numba

        plan = self._solve(replace(problem, uncertainty=None), last_prices)
        self.progress(COMPILING, 0)
        bands_kw = hedged_bands_kw(plan, uncertainty.spread_kw)
        self.progress("Finding the offers' margins", 0)
        margin_kw = offer_margins_kw(plan, uncertainty.spread_kw, uncertainty.confidence)
        return replace(plan, first_bands_kw=bands_kw, margin_kw=margin_kw)

    def _solve(self, problem: Problem, last_prices: FleetPrices | None) -> Plan:
        started = self.timer()
        if self.solver == "milp":
            return self._milp(problem, self.time_limit_s, started)
        if not self._suits_milp(problem):
            return self._sweep(problem, last_prices, started)

        try:
            exact = self._milp(problem, min(self.time_limit_s / 2, _LONGEST_MILP_S), started)
        except PlanningError:
            return self._sweep(problem, last_prices, started)
        if exact.solution.status != "time_limit":
            return exact
        swept = self._sweep(problem, last_prices, started)
        return replace(min(swept, exact, key=_rank), seconds=swept.seconds)

    def _milp(self, problem: Problem, time_limit_s: float, started: float) -> Plan:
        self.progress("Solving the MILP", 0)
        solution = in_steps(problem, milp.solve(problem, time_limit_s, self.timer, self.most_nodes))
        return Plan.checked(problem, solution, self.timer() - started)

    def _sweep(self, problem: Problem, last_prices: FleetPrices | None, started: float) -> Plan:
        from vpp.planning.sweep.solve import solve  # numba takes a while to load, and small fleets never need it

        left_s = max(started + self.time_limit_s - self.timer(), self.time_limit_s / 2)
        solution = solve(problem, left_s, self.timer, self.workers, last_prices, self.progress, self.estimating)
        seconds = self.timer() - started
        self.progress("Replaying the plan", 0)
        return Plan.checked(problem, in_steps(problem, solution), seconds)


def expected_milp_s(problem: Problem) -> float:
    """Fitted to 17 and 100 homes over 96 slots. Sites that nothing ties together cost only their sum."""
    size = len(problem.fleet.batteries) * len(problem.slots)
    return 3 * (size / 1632) ** 1.6 if problem.coupled else 4e-4 * size


def _rank(plan: Plan) -> tuple[float, float]:
    """Limits and commitments come before cost."""
    return round(sum(short.energy_kwh for short in plan.outcome.shortfalls), 2), plan.outcome.costs.total
