"""Solves a problem and replays the result."""

from collections.abc import Callable

from vpp.planning import milp
from vpp.planning.plan import Plan
from vpp.planning.problem import Problem


def make_plan(problem: Problem, time_limit_s: float, timer: Callable[[], float]) -> Plan:
    """`timer` gives elapsed seconds. Raises `PlanningError` if the solver's answer fails the replay."""
    started = timer()
    solution = milp.solve(problem, time_limit_s, timer)
    return Plan.checked(problem, solution, timer() - started)
