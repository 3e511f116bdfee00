"""Worked examples in which the price on the tariff is not what a load's energy costs. The MILP must agree."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from tests.loads.test_planning_loads import solvers
from tests.planning.test_homes import with_allowance, with_car
from tests.support.build import MONDAY, problem, solved
from tests.support.loop import configured_homes
from tests.support.problems import real_homes
from vpp.backtest.strategies import plan_with
from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED
from vpp.model.loads import Loads, Needs
from vpp.planning.peak import PeakCharge
from vpp.series.slots import Slots

NO_BATTERY = {"soc": 0, "max_charge_kw": 0}


def drawn_kw(given, solver):
    return solved(given, solver=solver).loads.load_kw[0]


@solvers
def test_a_car_leaves_the_pv_that_earns_a_bonus(solver):
    given = with_allowance(problem([0.3, 0.2], 0.05, pv=[3, 0], **NO_BATTERY), EXPORTED, [0, CLOSED], 0.25, 5)
    assert drawn_kw(with_car(given, 3, 3, hours=2), solver) == approx([0, 3], abs=1e-4)


@solvers
def test_a_car_does_not_push_the_house_out_of_its_free_energy(solver):
    """The second hour looks cheapest, but the house would then pay 0.5 in the third."""
    given = problem([0.2, 0.1, 0.5], load=[0, 0, 3], **NO_BATTERY)
    given = with_allowance(given, IMPORTED, [CLOSED, 0, 0], 0, 3)
    assert drawn_kw(with_car(given, 3, 3, hours=2), solver) == approx([3, 0, 0], abs=1e-4)


@solvers
def test_free_energy_does_not_make_the_pv_of_its_hours_free(solver):
    """In the first hour the car would take PV that sells for 0.2, and import nothing."""
    given = with_allowance(problem([0.3, 0.1], 0.2, pv=[3, 0], **NO_BATTERY), IMPORTED, [0, CLOSED], 0, 9)
    assert drawn_kw(with_car(given, 3, 3, hours=2), solver) == approx([0, 3], abs=1e-4)


@solvers
def test_a_car_takes_the_pv_of_a_battery_that_later_pv_fills_anyway(solver):
    given = problem([0.4, 0.2, 0.4], 0.05, pv=[3, 0, 5], soc=0.7, terminal=0.3, may_charge_from_grid=False)
    assert drawn_kw(with_car(given, 3, 3, hours=2), solver) == approx([3, 0, 0], abs=1e-4)


@solvers
def test_a_little_dear_pv_does_not_hide_the_cheap_grid_behind_it(solver):
    """The first hour costs 0.3 + 5 x 0.1, and the second 6 x 0.2."""
    given = problem([0.1, 0.2], [0.3, 0], pv=[1, 0], **NO_BATTERY)
    assert drawn_kw(with_car(given, 6, 6, hours=2), solver) == approx([6, 0], abs=1e-4)


@solvers
def test_a_car_does_not_import_while_a_battery_that_may_not_buy_stores_clipped_pv(solver):
    """Importing 1 kWh in the first hour would save 0.1, and lose 2 kWh that are worth 0.4."""
    given = problem([0.1, 0.2], pv=[5, 0], soc=0, terminal=0.2, inverter_limit_kw=3, may_charge_from_grid=False)
    assert solved(with_car(given, 4, 4, hours=2), solver=solver).outcome.grid_kw[0, 0] == approx(0, abs=1e-3)


@solvers
@pytest.mark.parametrize(("peak_price", "expected_kw"), [(0.5, [4, 4, 0, 0]), (0.7, [2, 2, 2, 2])])
def test_a_car_raises_the_peak_as_far_as_its_cheap_hours_pay_for(solver, peak_price, expected_kw):
    """Each kW above 2 moves 2 kWh to hours that are 0.3 cheaper."""
    given = problem([0.1, 0.1, 0.4, 0.4], **NO_BATTERY)
    given = replace(given, peak=PeakCharge(np.array([peak_price]), np.array([2.0])))
    assert drawn_kw(with_car(given, 8, 7, hours=4), solver) == approx(expected_kw, abs=0.1)


@solvers
@pytest.mark.parametrize(
    ("prices", "energy_kwh", "hours", "cost"),
    [
        ([0.11, 0.26, 0.21, 0.17], [7, 7], [4, 3], 7 * 0.17 + 7 * 0.11),
        ([0.38, 0.12, 0.38, 0.11, 0.13, 0.14], [9, 9], [6, 4], 5 * 0.13 + 4 * 0.14 + 4 * 0.12 + 5 * 0.11),
    ],
)
def test_two_cars_whose_least_powers_do_not_fit_together_take_turns(solver, prices, energy_kwh, hours, cost):
    given = problem(prices, import_limit_kw=7, **NO_BATTERY)
    columns = ([0, 0], ["late", "early"], [7.0] * 2, energy_kwh, [np.inf] * 2, [0.0] * 2, 3600.0 * np.array(hours))
    loads = Loads(*map(np.array, columns), days=np.full(2, 127), min_kw=np.full(2, 4.0))
    plan = solved(replace(given, needs=Needs.of(loads, given.slots, ZoneInfo("UTC"), given.slots.start)), solver=solver)
    assert (plan.outcome.costs.total, plan.outcome.shortfalls) == (approx(cost, abs=1e-3), ())


def test_on_drawn_homes_with_cars_it_loses_little_of_the_milps_value():
    homes = [given for seed in range(100) if (given := real_homes(seed, most_sites=1, washers=False)).needs]
    best = np.array([solved(given).outcome.costs.value for given in homes])
    found = np.array([solved(given, solver="sweep", estimating=False).outcome.costs.value for given in homes])
    assert len(homes) > 20
    assert (best - found).sum() < 0.025 * best.sum()


def test_a_backtest_does_not_give_the_milp_a_car_that_is_on_or_off_under_a_peak_charge(tmp_path):
    car = {"id": "car", "energy_kwh": 14, "max_kw": 7, "min_kw": 1.4, "to": "07:00", "may_use_battery": False}
    tariff = {"import_price": 0.3, "export_price": 0.05, "peak_price_per_kw": 8}
    configured = configured_homes(tmp_path, 24, site={"loads": [car]}, tariffs={"t": tariff})
    assert plan_with(configured, configured.problem_over(Slots(MONDAY, 900, 96))).solution.solver == "sweep"
