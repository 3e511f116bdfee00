"""Perfect foresight pays a peak charge in each month. A battery is lossless, and energy costs 0.30."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from tests.support.build import MONDAY
from tests.support.loop import configured_homes
from tests.support.studies import LOSSLESS
from vpp.backtest.bound import Bound
from vpp.backtest.comparison import compare
from vpp.backtest.strategies import plan_with_foresight
from vpp.series.slots import DAY_S, Slots

FEBRUARY = MONDAY + 25 * DAY_S


def home(folder, load, before_h, battery, site=None, solver="auto", **tariff):
    """The span starts `before_h` hours before February."""
    start, tariffs = FEBRUARY - 3600 * before_h, {"t": {"import_price": 0.3, "export_price": 0} | tariff}
    keys = {"planning": {"interval": "1h", "solver": solver}, "tariffs": tariffs, "aging": {"a": [{"cost_per_kwh": 0}]}}
    site = {"batteries": [LOSSLESS | battery]} | (site or {})
    configured = configured_homes(folder, len(load), site=site, load=load, start=start, **keys)
    return configured, Slots(start, 3600, len(load))


def bound_of(configured, span):
    return Bound.of(configured, configured.problem_over(span))


@pytest.mark.parametrize(
    ("site", "tariff", "peaks"),
    [({}, {}, 30 + 20), ({"peak_so_far_kw": 4}, {}, 20), ({}, {"peak_periods": [{"months": ["feb"]}]}, 20)],
)
def test_each_month_pays_for_its_own_peak(tmp_path, site, tariff, peaks):
    """A battery of 1 kW cuts January's 4 kW to 3, and February's 3 kW to 2. The home buys 7 kWh in all."""
    battery = {"initial_soc": 0, "max_discharge_kw": 1}
    configured, span = home(tmp_path, [0, 4, 0, 0, 3, 0], 3, battery, site, peak_price_per_kw=10, **tariff)
    found = compare(configured, span, ["perfect-foresight"], tmp_path / "out", "csv", None, lambda *_: None)
    assert (found["perfect_foresight_cost"], found["captured"]) == approx((2.1 + peaks, 1), abs=2e-3)


def test_the_days_values_hold_each_months_saving(tmp_path):
    bound = bound_of(
        *home(tmp_path, [0, 4, 0, 0, 3, 0], 3, {"initial_soc": 0, "max_discharge_kw": 1}, peak_price_per_kw=10)
    )
    assert bound.peak_value == approx([0, 0, 10, 0, 0, 10], abs=1e-3)
    assert bound.site_value.sum() + bound.market_value.sum() == approx(0, abs=0.31)


def least_cost(load, before_h, price):
    """Writes the same home as one linear program, with a peak for each month."""
    charge, discharge = cp.Variable((2, len(load)), bounds=[0, 5])
    stored, bought = 2 + cp.cumsum(0.9 * charge - discharge), cp.pos(load + charge - discharge)
    cost = 0.3 * cp.sum(bought) + price * (cp.max(bought[:before_h]) + cp.max(bought[before_h:]))
    return cp.Problem(cp.Minimize(cost), [stored >= 0, stored <= 10]).solve(solver=cp.HIGHS)


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize("seed", range(6))
def test_no_schedule_costs_less_than_the_bound(tmp_path, seed, solver):
    random = np.random.default_rng(seed)
    load, before_h = random.gamma(1.5, 1.5, 24).round(2), int(random.integers(4, 20))
    battery = {"initial_soc": 0.2, "charge_efficiency": 0.9}
    bound = bound_of(*home(tmp_path, load, before_h, battery, solver=solver, peak_price_per_kw=3))
    assert bound.cost <= least_cost(load, before_h, 3) * (1.001 if solver == "milp" else 1.01)


@pytest.mark.parametrize(("solver", "mean_loss"), [("milp", 1e-3), ("sweep", 0.01)])
def test_one_plan_over_a_months_end_has_about_the_least_cost_with_both_peaks(tmp_path, solver, mean_loss):
    losses = []
    for random in map(np.random.default_rng, range(12)):
        load, before_h = random.gamma(1.5, 1.5, 24).round(2), int(random.integers(4, 20))
        battery = {"initial_soc": 0.2, "charge_efficiency": 0.9}
        configured, span = home(tmp_path, load, before_h, battery, solver=solver, peak_price_per_kw=3)
        plan = plan_with_foresight(configured, configured.problem_over(span))
        losses.append(plan.outcome.costs.total / least_cost(load, before_h, 3) - 1)
    assert min(losses) > -1e-4
    assert np.mean(losses) < mean_loss


def test_the_sweeps_foresight_lets_a_car_run_on_the_battery_beside_a_load(tmp_path):
    """The car cannot run below 4 kW, and the full battery covers that hour and both of the house's."""
    car = {"id": "car", "energy_kwh": 4, "max_kw": 4, "min_kw": 4, "from": "20:00", "to": "23:00"}
    battery = {"initial_soc": 1, "max_discharge_kw": 4}
    terms = {"import_price": {"default": 0.3, "periods": [{"from": "20:00", "to": "21:00", "price": 0.1}]}}
    configured, span = home(
        tmp_path, [1, 0, 1, 0], 4, battery, {"loads": [car]}, "sweep", peak_price_per_kw=10, **terms
    )
    assert bound_of(configured, span).cost == approx(0, abs=0.01)
