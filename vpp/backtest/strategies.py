"""The ways in which a backtest can run the fleet. Each gives the plan that the controller then follows."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Protocol

import numpy as np

from vpp.backtest.foresight import Hindsight, Truth, true_forecast
from vpp.backtest.rule import RuleBased
from vpp.config.settings import Settings
from vpp.forecast.demand import Forecast
from vpp.metering.peaks import month_of
from vpp.model.battery import drawn_kwh
from vpp.planning.keeping import Keeping
from vpp.planning.live import Outset, live_problem
from vpp.planning.options import HIGHS_BESIDE_SWEEP_S, expected_milp_s
from vpp.planning.peak import PeakCharge
from vpp.planning.plan import Plan
from vpp.planning.planner import Planner
from vpp.planning.problem import Problem
from vpp.reports.summary import failure_lines
from vpp.series.slots import Slots

log = logging.getLogger("vpp")

IGNORING_EVENTS = ("self-consumption", "rule-based")  # they stand for batteries that nobody dispatches
_QUICK_MILP_S = 0.1  # a backtest makes thousands of plans
_MOST_LOGGED = 20


class Strategy(Protocol):
    def plan(self, outset: Outset) -> Plan | None:
        """At the start of each interval. With no plan, every site follows its meter."""


def plan_with(settings: Settings, problem: Problem, last: Plan | None = None, highs_s: float = 0.0) -> Plan:
    """The timer stands still, so that the result does not depend on how fast the machine is."""
    solver = settings.solver
    if solver == "auto" and (problem.separable or expected_milp_s(problem) > _QUICK_MILP_S):
        solver = "sweep"
    planner = Planner(settings.time_limit_s or 300, lambda: 0.0, solver, estimating=False, highs_s=highs_s)
    plan = planner.plan(problem, None if last is None else last.solution.prices)
    if last is None:  # the plans that follow a first one are too many to log, and the summary counts them
        for site, reason in islice(plan.left_out.items(), _MOST_LOGGED):
            log.warning("%s is left to self-consumption, because %s", site, reason)
        for line in failure_lines(plan).values():
            log.warning(line)
    return plan


def plan_with_foresight(settings: Settings, truth: Problem) -> Plan:
    """The whole span at once. Energy that is left has no value, and no offer waits for a gate."""
    products = tuple(replace(p, committed_kw=np.full_like(p.committed_kw, np.nan)) for p in truth.products)
    problem = replace(truth, terminal_value_per_kwh=np.zeros_like(truth.soc), products=products)
    return plan_with(settings, replace(problem, keeping=tuple(_owed_at_the_end(truth))), highs_s=HIGHS_BESIDE_SWEEP_S)


def by_month(settings: Settings, truth: Problem) -> bool:
    """Returns whether the span has a peak charge and reaches into several months."""
    first, last = (month_of(start, settings.portfolio.zone) for start in truth.slots.starts[[0, -1]])
    return truth.peak is not None and first != last


def with_peak_of_month(truth: Problem, during: np.ndarray | None) -> Problem:
    """Returns the whole span, with a peak charge only in the month of these slots, or with none."""
    peak = truth.peak
    if peak is None or during is None or not (counted := peak.charged(len(during)) & during).any():
        return replace(truth, peak=None)
    price_per_kw = peak.price_per_kw * counted.any(axis=1)
    return replace(truth, peak=PeakCharge(price_per_kw, peak.so_far_kw * during[0], counted))


def _owed_at_the_end(truth: Problem) -> Iterator[Keeping]:
    """A supplier pays the retail price for each kWh by which it leaves a battery emptier than it would be outside."""
    if truth.supplied is not None and truth.rates is not None:
        batteries, keeping = truth.fleet.batteries, Keeping.nothing(len(truth.soc), len(truth.slots))
        price = truth.import_price.mean(axis=1).clip(0) * truth.supplied
        end_kwh = truth.outside_kwh - drawn_kwh(batteries, truth.baseline_kw, truth.slots.step_h).sum(axis=1)
        keeping.up_to_kwh[:, -1] = owed_kwh = np.maximum(end_kwh - batteries.floor_kwh, 0)
        keeping.worth_per_kwh[:, -1] = price[batteries.site] * batteries.discharge_efficiency * (owed_kwh > 1e-6)
        yield keeping


class Rolling:
    """As the daemon does it: a new plan each interval, from the measured SOC and a forecast."""

    def __init__(self, settings: Settings, foresee: Callable[[Slots], Forecast], setpoints: bool = False) -> None:
        self._settings, self._foresee, self._setpoints = settings, foresee, setpoints
        self._plan: Plan | None = None

    def plan(self, outset: Outset) -> Plan | None:
        problem, _ = live_problem(self._settings.portfolio, outset, self._foresee)  # the last run past the prices
        if problem is not None:
            problem = replace(problem, uncertainty=None) if self._setpoints else problem
            self._plan = replace(plan_with(self._settings, problem, self._plan), setpoints=self._setpoints)
        return self._plan


class Fixed:
    def __init__(self, plan: Plan | None) -> None:
        self.whole = plan

    def plan(self, outset: Outset) -> Plan | None:
        return self.whole


class MonthByMonth:
    """Each month follows the plan with foresight that has that month's peak charge."""

    def __init__(self, settings: Settings, truth: Problem) -> None:
        self._settings, self._truth = settings, truth
        self._months = np.array([month_of(start, settings.portfolio.zone) for start in truth.slots.starts])
        self._month: str | None = None
        self._plan: Plan | None = None

    def plan(self, outset: Outset) -> Plan | None:
        month = month_of(outset.evidence.readings.time, self._settings.portfolio.zone)
        if month != self._month:
            problem = with_peak_of_month(self._truth, self._months == month)
            self._month, self._plan = month, replace(plan_with_foresight(self._settings, problem), setpoints=True)
        return self._plan


def plans_again(settings: Settings, truth: Problem) -> bool:
    """Returns whether the strategy with foresight plans each interval, with the true load and prices.

    A signal moves the SOC away from any one plan, and a span can be nominated at once only from one plan.
    """
    return settings.portfolio.is_called_on or (settings.portfolio.day_ahead is not None and by_month(settings, truth))


def strategy_named(
    name: str, settings: Settings, hindsight: Hindsight, truth: Problem, best: Plan | None = None
) -> Strategy:
    """`best` is the plan with perfect foresight, if it is at hand."""
    portfolio = settings.portfolio
    if name == "self-consumption":
        return Fixed(None)
    if name not in ("rule-based", "perfect-foresight"):
        return Rolling(settings, hindsight.forecast, setpoints=name == "fixed-setpoint")
    demand = Truth(settings.required_profiles(), truth.slots.start, portfolio.interval_s)
    if name == "rule-based":
        return RuleBased(portfolio, demand)
    if plans_again(settings, truth):
        return Rolling(replace(settings, portfolio=portfolio.with_prices_known()), partial(true_forecast, demand))
    if by_month(settings, truth):
        return MonthByMonth(settings, truth)
    return Fixed(replace(best or plan_with_foresight(settings, truth), setpoints=True))
