"""Runs the solver that suits a problem, and lets the other take over if it fails."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from vpp.model.loads import Needs
from vpp.planning import milp
from vpp.planning.calm import calmed
from vpp.planning.first_slot import for_scheduling
from vpp.planning.isolation.apart import apart
from vpp.planning.isolation.halving import culprits, works_at_all
from vpp.planning.loads.cheapest import cheapest_first
from vpp.planning.loads.running import Running, with_begun_runs
from vpp.planning.offer_steps import in_steps
from vpp.planning.options import LONGEST_EXPECTED_MILP_S, PlanOptions, Stage, expected_milp_s
from vpp.planning.plan import Plan, PlanningError, ReplayError, reason_of
from vpp.planning.problem import COMPILING, ESTIMATING, FleetPrices, Problem, Solution
from vpp.planning.replay import TOLERANCE
from vpp.planning.replay.loads import faulty_loads

_LONGEST_MILP_S = 20.0
_NOTICEABLY_LESS = 0.99
_LONGEST_ESTIMATE_S = 30.0


class _NothingFoundError(PlanningError):
    """The MILP's time ran out before it had any plan."""


class Solvers:
    """Serves one plan. `failures` says how each stage failed that the plan had to do without."""

    def __init__(self, options: PlanOptions, last_prices: FleetPrices | None) -> None:
        self._options = options
        self._last_prices = last_prices
        self._started = options.timer()
        self.failures: dict[Stage, str] = dict(options.avoided)
        self.sites_by_highs = 0

    @property
    def spent_s(self) -> float:
        return self._options.timer() - self._started

    def left_s(self, least_share: float) -> float:
        """Returns what is left of the time limit, but at least this share of it."""
        return max(self._options.time_limit_s - self.spent_s, least_share * self._options.time_limit_s)

    @contextmanager
    def watched(self, stage: Stage | None, seconds: float) -> Iterator[None]:
        """Says whose fault it is if the process hangs or dies meanwhile."""
        self._options.watch(stage, seconds)
        try:
            yield
        finally:
            self._options.watch(None, self._options.time_limit_s)

    def schedule_loads(self, problem: Problem, needs: Needs) -> Running:
        """An unbroken run that has begun goes on, even against a limit. The other loads are scheduled round it."""
        begun = Running.at_once(needs.where(needs.begun))
        if not needs.begun.any():
            return self._schedule(for_scheduling(problem, begun), needs)
        rest, cell_kw = with_begun_runs(problem, needs), Running.at_once(needs).cell_kw
        if rest.needs is not None:
            cell_kw[~needs.begun[needs.cells.need]] = self._schedule(for_scheduling(rest, begun), rest.needs).cell_kw
        return Running(needs, cell_kw)

    def _schedule(self, problem: Problem, needs: Needs) -> Running:
        whole = self._options.prefers_milp(problem)
        part = problem if whole else _with_loads_only(problem, needs)
        if (whole or expected_milp_s(part) <= self._options.highs_s) and "milp" not in self.failures:
            try:
                if (running := self._loads_by_milp(part, needs)) is not None:
                    self.sites_by_highs = 0 if whole else len(np.unique(needs.cells.site))
                    return running
            except Exception as error:
                self.failures["milp"] = reason_of(error)
        return cheapest_first(problem, needs)

    def solve(self, problem: Problem, limit_s: float) -> Plan:
        """Raises `ReplayError` if leaving sites out may help, and otherwise `PlanningError`.

        A solver that has lately failed is passed over. If all have, the one that did so first is tried first.
        """
        names = self._options.solvers_for(problem)
        names = [name for name in names if name not in self.failures] or [n for n in self.failures if n in names]
        errors: dict[Stage, Exception] = {}
        for name in names:
            seconds = self.left_s(0.5) if errors else limit_s
            try:
                if name == "milp":
                    plan = self._best_of_milp(problem, seconds)
                else:
                    plan = self._sweep(problem, seconds, with_highs=not errors)
                    plan = plan if errors else self._keeping_more_limits(plan)
            except Exception as error:
                if name == "sweep" and isinstance(error, ReplayError) and error.is_of_few_sites:
                    self._note(errors)
                    raise
                errors[name] = error
            else:
                self._note(errors)
                self.failures.pop(name, None)
                return plan
        blaming = (error for error in errors.values() if isinstance(error, ReplayError) and error.sites)
        raise next(blaming, PlanningError("; ".join(f"{name}: {reason_of(error)}" for name, error in errors.items())))

    def culprits(self, problem: Problem, failure: str) -> dict[int, str]:
        """Returns the sites on which every solver fails. There are none if the solvers fail on anything."""
        timer = self._options.timer
        deadline = timer() + self.left_s(0.5)
        for name in self._options.solvers_for(problem):
            trial = partial(self._failure_of, name)
            if name not in self.failures and works_at_all(problem, trial):
                return culprits(problem, failure, trial, lambda: timer() < deadline)
        return {}

    def _note(self, errors: dict[Stage, Exception]) -> None:
        """Under `auto` it is no failure that the MILP runs out of time."""
        for name, error in errors.items():
            if self._options.solver != "auto" or not isinstance(error, _NothingFoundError):
                self.failures[name] = reason_of(error)

    def _failure_of(self, name: Stage, problem: Problem) -> str | None:
        """The trial has next to no time, since only whether it raises is of interest."""
        options, limit_s = self._options, self._options.time_limit_s / 50
        try:
            with self.watched(name, options.time_limit_s):
                if name == "milp":
                    milp.solve(problem, limit_s, options.timer, options.most_nodes)
                else:
                    self._swept(problem, limit_s, estimating=False)
        except Exception as error:
            return reason_of(error)
        return None

    def _loads_by_milp(self, problem: Problem, needs: Needs) -> Running | None:
        """The MILP sees what the batteries can do for the loads, and what the loads take from the batteries."""
        options = self._options
        limit_s = min(options.time_limit_s / 3, np.inf if options.solver == "milp" else LONGEST_EXPECTED_MILP_S)
        with self.watched("milp", limit_s):
            cell_kw = milp.solve(problem, limit_s, options.timer, options.most_nodes).cell_kw
        if cell_kw is None:
            return None
        if faults := faulty_loads(running := Running(needs, cell_kw)):
            raise PlanningError(f"its schedule of the loads failed the replay: {next(iter(faults.values()))}")
        return running

    def _best_of_milp(self, problem: Problem, limit_s: float) -> Plan:
        """Under `auto` the MILP gets part of the time, and if it does not finish the sweep may do better."""
        if self._options.solver != "auto" or not self._options.prefers_milp(problem) or "sweep" in self.failures:
            return self._milp(problem, limit_s)
        best = self._milp(problem, min(limit_s / 2, _LONGEST_MILP_S))
        if best.solution.status == "time_limit":
            with suppress(Exception):  # there is a plan already
                swept = self._sweep(problem, self.left_s(0.5), with_highs=True)
                best = replace(min(swept, best, key=_rank), seconds=swept.seconds)
        return best

    def _keeping_more_limits(self, swept: Plan) -> Plan:
        """The MILP may miss less, as where it lets two batteries waste a surplus by charging each other."""
        problem, missed_kwh = swept.problem, swept.outcome.missed_limits_kwh
        if missed_kwh and expected_milp_s(problem) <= self._options.highs_s and "milp" not in self.failures:
            with suppress(Exception):  # there is a plan already
                exact = self._milp(problem, min(self.left_s(0.1), LONGEST_EXPECTED_MILP_S))
                if exact.outcome.missed_limits_kwh < _NOTICEABLY_LESS * missed_kwh - 10 * TOLERANCE:
                    self.sites_by_highs = int(problem.fleet.sites.in_service.sum())
                    return exact
        return swept

    def _milp(self, problem: Problem, limit_s: float) -> Plan:
        options = self._options
        options.progress("Solving the MILP", 0)
        with self.watched("milp", limit_s):
            solution = milp.solve(problem, limit_s, options.timer, options.most_nodes)
        if solution.gap_cost is None and (options.live or options.solver != "milp"):
            raise _NothingFoundError(f"it found nothing in {limit_s:.3g} s")
        return Plan.checked(problem, calmed(problem, in_steps(problem, solution)), self.spent_s)

    def _sweep(self, problem: Problem, limit_s: float, with_highs: bool) -> Plan:
        estimating = self._options.estimating and with_highs and "milp" not in self.failures
        replaceable = "milp" in self._options.solvers_for(problem)
        with self.watched("sweep" if replaceable else None, self._options.time_limit_s):
            solution = self._swept(problem, limit_s, estimating)
        solution = calmed(problem, in_steps(problem, solution))
        seconds = self.spent_s
        self._options.progress("Replaying the plan", 0)
        return Plan.checked(problem, solution, seconds)

    def _swept(self, problem: Problem, limit_s: float, estimating: bool) -> Solution:
        options = self._options
        options.progress(COMPILING, 0)  # until the sweep says that it is finding prices
        from vpp.planning.sweep.solve import solve  # numba takes a while to load, and small fleets never need it

        def progress(doing: str, done: float) -> None:
            options.progress(doing, done)
            if doing == ESTIMATING:  # which calls HiGHS
                options.watch("milp", min(options.time_limit_s, _LONGEST_ESTIMATE_S))

        return solve(problem, limit_s, options.timer, options.workers, self._last_prices, progress, estimating)


def _with_loads_only(problem: Problem, needs: Needs) -> Problem:
    """Returns the sites that have flexible loads, or the whole fleet if they share a limit or a trade with it."""
    if len(problem.fleet.feeders) or problem.events or problem.nominated_kw is not None:
        return problem
    return apart(problem, np.unique(needs.cells.site))


def _rank(plan: Plan) -> tuple[float, float]:
    """Limits and commitments come before cost."""
    return round(sum(short.energy_kwh for short in plan.outcome.shortfalls), 2), plan.outcome.costs.total
