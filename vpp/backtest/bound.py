"""The best that a span allowed, with which a backtest is compared."""

from dataclasses import dataclass

import numpy as np

from vpp.backtest.accounts import peak_charges, periods, planned_site_value
from vpp.backtest.strategies import by_month, plan_with_foresight, with_peak_of_month
from vpp.config.settings import Settings
from vpp.planning.plan import Plan
from vpp.planning.problem import Problem


@dataclass(frozen=True)
class Bound:
    """What perfect foresight achieves. Its values add up to about the idle cost less `cost`."""

    cost: float
    plan: Plan | None  # None if each month has its own
    left_out: list[str]
    site_value: np.ndarray  # [site, interval]: the bill that is saved, less the aging
    stored_kwh: np.ndarray  # [battery, interval]: what each adds to its store
    energy_kwh: np.ndarray  # [battery, edge]
    worth_per_kwh: np.ndarray  # [battery]: the mean worth of a stored kWh
    market_value: np.ndarray  # [interval]
    peak_value: np.ndarray  # [interval]: a month's is in its last

    @classmethod
    def of(cls, settings: Settings, truth: Problem) -> "Bound":
        """A plan knows two months' peaks at most. So over several, each month's charge is planned for by itself.

            cost = free + sum over the months of (charged in that month alone - free)

        `free` is the least cost with no peak charge. Each plan covers the whole span, so energy, allowances and loads
        run on over a month's end. Importing in one month is a substitute for importing in another, so keeping several
        peaks down costs at least the sum of keeping each down. The result is therefore no more than the least cost.
        """
        if not by_month(settings, truth):
            return _of_plan(settings, plan_with_foresight(settings, truth), whole=True)
        free = joined = _of_plan(settings, plan_with_foresight(settings, with_peak_of_month(truth, None)))
        _, month = periods(truth, settings.portfolio.zone, "%Y-%m")
        for number in range(month[-1] + 1):
            if (problem := with_peak_of_month(truth, month == number)).peak is not None:
                charged = _of_plan(settings, plan_with_foresight(settings, problem))
                joined = joined._taking(charged, month == number, charged.cost - free.cost)
        return joined

    def _taking(self, other: "Bound", during: np.ndarray, added_cost: float) -> "Bound":
        """Returns this one with the other's course in these intervals."""
        return Bound(
            cost=self.cost + added_cost,
            plan=None,
            left_out=list(dict.fromkeys(self.left_out + other.left_out)),
            site_value=np.where(during, other.site_value, self.site_value),
            stored_kwh=np.where(during, other.stored_kwh, self.stored_kwh),
            energy_kwh=np.where(np.append(False, during), other.energy_kwh, self.energy_kwh),
            worth_per_kwh=self.worth_per_kwh,
            market_value=np.where(during, other.market_value, self.market_value),
            peak_value=np.where(during, other.peak_value, self.peak_value),
        )


def _of_plan(settings: Settings, plan: Plan, whole: bool = False) -> Bound:
    problem, zone, site_value = plan.posed, settings.portfolio.zone, planned_site_value(plan)
    billed_kw = problem.billed_kw(plan.outcome.grid_kw)
    peak_value = peak_charges(problem, problem.no_battery_kw, zone) - peak_charges(problem, billed_kw, zone)
    market_value = _market_value(plan)
    rest = plan.outcome.costs.value - site_value.sum() - peak_value.sum() - market_value.sum()  # such as events
    return Bound(
        cost=plan.outcome.costs.total,
        plan=plan if whole else None,
        left_out=list(plan.left_out),
        site_value=site_value,
        stored_kwh=np.diff(plan.outcome.energy_kwh),
        energy_kwh=plan.outcome.energy_kwh,
        worth_per_kwh=plan.solution.worth_per_kwh.mean(axis=1, dtype=float),
        market_value=market_value + rest / len(market_value),
        peak_value=peak_value,
    )


def _market_value(plan: Plan) -> np.ndarray:
    """[interval]"""
    problem, dt = plan.posed, plan.problem.slots.step_h
    beyond_kw = problem.trading[problem.fleet.batteries.site] @ (plan.schedule.battery_kw - problem.baseline_kw)
    value = dt * beyond_kw * (0 if problem.energy_price is None else problem.energy_price)
    for product in problem.products:
        value += dt * product.pay_per_kw_h * plan.schedule.offer_kw[product.rules.name][product.block]
        value -= dt * (product.wear_per_kw_h * plan.band_kw(product.rules.name)).sum(axis=0)
    return value
