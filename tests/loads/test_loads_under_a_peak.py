"""Worked examples of loads under a peak charge, for the MILP and for cheapest first."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from tests.loads.test_planning_loads import solvers
from tests.planning.test_homes import with_car
from tests.support.build import problem, solved
from tests.support.loop import configured_homes
from vpp.backtest.loop import run_loop
from vpp.model.loads import Loads, Needs
from vpp.planning.loads.shaving import shaving_kw
from vpp.planning.peak import PeakCharge
from vpp.series.slots import Slots

NO_BATTERY = {"soc": 0, "max_charge_kw": 0}
JULY = 1_909_094_400.0  # 2030-07-01T00:00:00Z


def with_peak(given, so_far_kw=0.0, counted=None, turn=None, price=10.0):
    counted = None if counted is None else np.array([counted], dtype=bool)
    return replace(given, peak=PeakCharge(np.array([price]), np.array([so_far_kw]), counted, turn=turn))


def peak_charges(given, solver):
    plan = solved(given, solver=solver)
    assert plan.outcome.shortfalls == ()
    return plan.outcome.costs.peak_charges


@solvers
@pytest.mark.parametrize("terms", [{}, {"min_kw": 1.4}, {"unbroken": True}])
def test_a_load_does_not_run_under_an_evening_peak_that_the_battery_will_shave(solver, terms):
    """The battery is empty in the first hour, so the house's 1 kW is the peak. It covers the evening's 5 kW."""
    given = with_peak(problem([0.3] * 4, load=[1, 1, 1, 5], soc=0), counted=[1, 0, 0, 1])
    plan = solved(with_car(given, 4, 4, hours=2, **terms), solver=solver)
    assert plan.loads.load_kw[0] == approx([0, 4, 0, 0], abs=0.01)
    assert plan.outcome.costs.peak_charges == approx(10, abs=0.1)


@solvers
def test_a_car_uses_the_old_months_peak_and_then_waits_for_the_end_of_the_peak_period(solver):
    """June's 4 kW leave it 3 in each of two hours. The other 6 kWh fit into July's first hour that is not counted."""
    given = problem([0.3] * 6, load=[1, 1, 1, 1, 1, 5], soc=0, max_discharge_kw=4)
    given = with_peak(given, so_far_kw=4, counted=[1, 1, 1, 0, 0, 1], turn=2)
    assert peak_charges(with_car(given, 12, 7, hours=4, min_kw=1.4), solver) == approx(10, abs=0.1)


def test_in_a_backtest_a_car_waits_out_the_first_counted_hour_of_a_new_month(tmp_path):
    """June's 4 kW give the car 6 of its 12 kWh. July's peak is no more than the house's 1 kW at midnight."""
    car = {"id": "car", "energy_kwh": 12, "max_kw": 7, "min_kw": 1.4, "from": "22:00", "to": "02:00"}
    battery = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "min_soc": 0.1, "initial_soc": 0.1}
    tariff = {"import_price": 0.3, "export_price": 0.05, "peak_price_per_kw": 10}
    tariff["peak_periods"] = [{"from": "17:00", "to": "01:00"}]
    start, load_kw = JULY - 2 * 3600, np.where(np.arange(24) == 20, 5, 1)
    configured = configured_homes(
        tmp_path,
        24,
        site={"batteries": [battery], "loads": [car], "peak_so_far_kw": 4},
        load=load_kw,
        start=start,
        planning={"interval": "1h", "horizon": "24h", "solver": "sweep"},
        tariffs={"t": tariff},
    )
    record = run_loop(configured, Slots(start, 3600, 4), lambda *_: None)
    assert record.loads.load_kw[0] == approx([3, 3, 0, 6], abs=0.05)
    assert record.grid_kw[0, 2] < 1.05


@solvers
@pytest.mark.parametrize(("battery", "held"), [(NO_BATTERY, False), ({"soc": 1}, True)])
def test_a_car_has_its_cheap_hour_under_a_peak_that_no_battery_can_shave(solver, battery, held):
    given = problem([0.1, 0.3, 0.3], load=[1, 1, 5], **battery)
    given = replace(with_peak(given, counted=[1, 0, 1]), held=np.full((1, 3), held))
    assert solved(with_car(given, 4, 7, hours=2), solver=solver).loads.load_kw[0] == approx([4, 0, 0], abs=1e-3)


@solvers
def test_a_car_leaves_the_battery_the_room_in_which_it_charges_for_the_peak(solver):
    """The 12 kWh of house and car take three hours at 4 kW."""
    given = with_peak(problem([0.1, 0.2, 0.3], load=[1, 1, 7], soc=0))
    assert peak_charges(with_car(given, 3, 7, hours=2), solver) == approx(40, abs=0.3)


@solvers
@pytest.mark.parametrize(("turn", "expected_kw"), [(3, [2, 2, 2, 0]), (1, [0, 2, 2, 2])])
def test_a_car_raises_only_the_peak_of_the_month_that_has_more_of_its_hours(solver, turn, expected_kw):
    given = with_car(with_peak(problem([0.3] * 4, **NO_BATTERY), turn=turn), 6, 7, hours=4)
    assert solved(given, solver=solver).loads.load_kw[0] == approx(expected_kw, abs=1e-3)


@solvers
def test_cheap_hours_pay_for_their_own_months_peak_alone(solver):
    """Each kW moves 2 kWh to hours that are 0.3 cheaper. That pays for one peak at 0.5, and not for two."""
    given = with_peak(problem([0.4, 0.4, 0.1, 0.1], **NO_BATTERY), so_far_kw=4, turn=2, price=0.5)
    assert solved(with_car(given, 8, 7, hours=4), solver=solver).loads.load_kw[0] == approx([0, 0, 4, 4], abs=0.1)


@solvers
def test_what_the_fuse_keeps_out_of_the_free_hours_is_spread_evenly(solver):
    """Six free hours give 4 kWh each, and the other 4 kWh take 2 kW in the two that count."""
    given = with_peak(problem([0.3] * 8, import_limit_kw=4, **NO_BATTERY), counted=[1, 1] + [0] * 6)
    assert peak_charges(with_car(given, 28, 7, hours=8), solver) == approx(20, abs=0.01)


@solvers
def test_a_least_power_goes_where_the_house_draws_least(solver):
    given = with_peak(problem([0.1, 0.2, 0.2], load=[3, 1, 2], **NO_BATTERY))
    assert peak_charges(with_car(given, 4, 7, hours=3, min_kw=4), solver) == approx(50, abs=0.01)


@solvers
def test_an_unbroken_run_does_not_cross_the_months_end_and_pay_for_two_peaks(solver):
    given = with_peak(problem([0.3, 0.1, 0.1, 0.3], **NO_BATTERY), turn=2)
    assert peak_charges(with_car(given, 4, 2, hours=4, unbroken=True), solver) == approx(20, abs=0.01)


@solvers
def test_the_peak_that_a_run_raises_in_one_month_is_not_free_in_the_next(solver):
    """The washer takes June to 3 kW, under which the car has the second hour."""
    given = with_peak(problem([0.3, 0.3, 0.1], **NO_BATTERY), turn=2)
    columns = ([0, 0], ["washer", "car"], [3.0] * 2, [3.0] * 2, [np.inf] * 2, [0.0] * 2, [3600.0, 10_800.0], [127] * 2)
    loads = Loads(*map(np.array, columns), unbroken=np.array([True, False]))
    given = replace(given, needs=Needs.of(loads, given.slots, ZoneInfo("UTC"), given.slots.start))
    assert peak_charges(given, solver) == approx(30, abs=0.01)


@pytest.mark.parametrize(
    ("battery", "expected_kw"),
    [
        ({"soc": 0}, [-2, -2, 4]),
        ({"soc": 0, "max_discharge_kw": 1}, [0, -1, 1]),
        ({"soc": 0, "capacity_kwh": 3}, [0, -3, 3]),
        ({"soc": 0, "charge_efficiency": 0.5}, [-3, -3, 3]),
        ({"soc": 0.2, "may_charge_from_grid": False}, [0, 0, 2]),
    ],
)
def test_a_battery_shaves_as_far_as_its_power_and_its_energy_go(battery, expected_kw):
    given = with_peak(problem([0.3] * 3, load=[1, 1, 7], **battery))
    assert shaving_kw(given, given.peak, np.array([0]))[0] == approx(expected_kw, abs=0.01)
