"""Picks a solver, solves, and replays the result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from vpp.planning import milp
from vpp.planning.hedge.margins import offer_margins_kw
from vpp.planning.offers import in_steps
from vpp.planning.plan import Plan, PlanningError
from vpp.planning.problem import COMPILING, FleetPrices, Problem, Progress, SolverName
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

    def plan(self, problem: Problem, last_prices: FleetPrices | None = None) -> Plan:
        """Raises `PlanningError` if the answer fails the replay."""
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
        if self.solver == "sweep" or expected_milp_s(problem) > min(self.time_limit_s / 4, _LONGEST_EXPECTED_MILP_S):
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
        solution = in_steps(problem, milp.solve(problem, time_limit_s, self.timer))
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
