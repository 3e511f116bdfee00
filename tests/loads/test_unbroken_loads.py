"""A load that cannot be paused. From 22:00 the hours cost 0.3, 0.25, 0.2, 0.1, 0.05, 0.15, 0.3 and 0.4."""

import json
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from tests.loads.test_planning_loads import CAR, EVENING, night, planned, solvers, table
from tests.support.build import MONDAY, problem, solved, vpp
from tests.support.loop import configured_homes
from vpp.backtest.loop import run_loop
from vpp.config.loading import load_settings
from vpp.model.loads import Loads, Needs
from vpp.planning.loads.running import Running
from vpp.planning.replay.loads import faulty_loads
from vpp.series.slots import Slots, stamp
from vpp_drivers.errors import InputError

WASHER = {"id": "washer", "energy_kwh": 5, "max_kw": 2, "from": "22:00", "to": "06:00", "unbroken": True}
PEAK = {"site": {"peak_so_far_kw": 1}, "tariff": {"peak_price_per_kw": 10}}


def with_washers(given, energy_kwh, hours, shed_price=np.inf, late_s=0, **known):
    """Each site has one of 2 kW, whose window opens with the horizon."""
    sites = len(given.load_kw)
    columns = (np.full(sites, value) for value in ("washer", 2.0, energy_kwh, shed_price, 0.0, 3600.0 * hours, 127))
    loads = Loads(np.arange(sites), *columns, unbroken=np.ones(sites, dtype=bool))
    return replace(given, needs=Needs.of(loads, given.slots, ZoneInfo("UTC"), given.slots.start + late_s, **known))


def no_battery(prices, **keys):
    return problem(prices, soc=0, max_charge_kw=0, **keys)


@solvers
@pytest.mark.parametrize(
    ("washer", "keys", "expected_kw"),
    [
        ({}, {}, [0, 0, 0, 2, 2, 1, 0, 0]),
        ({"energy_kwh": 1}, {}, [0, 0, 0, 0, 1, 0, 0, 0]),
        ({"to": "02:30"}, {}, [0, 0, 2, 2, 1, 0, 0, 0]),
        ({"to": "02:15"}, {}, [0, 2, 2, 1, 0, 0, 0, 0]),
        ({"from": "01:30"}, {}, [0, 0, 0, 1, 2, 2, 0, 0]),
        ({"from": "22:15", "to": "00:45"}, {}, [1.5, 2, 1.5, 0, 0, 0, 0, 0]),
        ({}, {"pv_kw": [3, 3, 0, 0, 0, 0, 0, 0]}, [2, 2, 1, 0, 0, 0, 0, 0]),
        ({}, {"pv_kw": [0, 0, 0, 0, 0, 1, 1, 1], "site": {"import_limit_kw": 2.5}}, [0, 0, 0, 0, 0, 2, 2, 1]),
        ({}, {"pv_kw": [0, 0, 0, 0, 0, 1, 1, 0], **PEAK}, [0, 0, 0, 0, 0, 2, 2, 1]),
        ({"shed_price_per_kwh": 0.091}, {}, [0, 0, 0, 2, 2, 1, 0, 0]),  # the best run costs 0.09 a kWh
        ({"shed_price_per_kwh": 0.089}, {}, [0] * 8),
        ({"to": "07:00"}, {}, [0, 0, 0, 2, 2, 1, 0, 0]),
        ({"to": "08:30"}, {}, [0] * 8),  # all of it can wait until after the horizon
        ({"from": "04:00", "to": "07:30"}, {}, [0, 0, 0, 0, 0, 0, 0, 2]),
    ],
)
def test_a_run_takes_its_cheapest_start(tmp_path, solver, washer, keys, expected_kw):
    plan = planned(tmp_path, solver, loads=[WASHER | washer], **keys)
    assert plan.loads.load_kw[0] == approx(expected_kw, abs=1e-4)
    assert plan.outcome.shortfalls == ()


@solvers
def test_a_run_costs_what_the_best_of_all_its_starts_does(solver):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        prices, pv_kw, run_kw = rng.uniform(0.1, 0.5, 10), rng.uniform(0, 2.5, 10), [2, 2, 2, 0.6]
        nets_kw = [np.pad(run_kw, (start, 6 - start)) - pv_kw for start in range(7)]
        least = min(np.where(kw > 0, prices, 0.05) @ kw for kw in nets_kw)
        plan = solved(with_washers(no_battery(prices, sell=0.05, pv=pv_kw), 6.6, 10), solver=solver)
        assert plan.outcome.costs.total == approx(least, abs=1e-3)


@solvers
def test_a_run_that_no_start_has_room_for_is_a_shortfall_as_a_whole(tmp_path, solver):
    plan = planned(tmp_path, solver, loads=[WASHER], site={"import_limit_kw": 2.5})
    (short,) = plan.outcome.shortfalls
    assert (short.name, short.energy_kwh, plan.loads.load_kw.max()) == ("home-0/washer", approx(5), 0)


@solvers
def test_a_car_charges_round_a_run_on_the_same_fuse(tmp_path, solver):
    plan = planned(tmp_path, solver, loads=[CAR, WASHER], site={"import_limit_kw": 8})
    assert (plan.outcome.shortfalls, plan.outcome.grid_kw.max()) == ((), approx(8))
    assert [kw for kw in plan.loads.load_kw[1] if kw] == approx([2, 2, 1])


@solvers
def test_runs_that_only_just_fit_on_a_feeder_follow_one_another(solver):
    given = no_battery([0.3, 0.1, 0.1, 0.3, 0.3, 0.3], site=range(3), feeders=[(3, 3)])
    plan = solved(with_washers(given, 4, 6), solver=solver)
    assert (plan.loads.load_kw.sum(axis=0), plan.outcome.shortfalls) == (approx([2] * 6), ())


@solvers
@pytest.mark.parametrize("shed_price", [np.inf, 0.01])
def test_a_run_that_has_begun_goes_on_against_prices_and_limits(solver, shed_price):
    given = no_battery([0.9, 0.9, 0.1, 0.1], import_limit_kw=1.8)
    plan = solved(with_washers(given, 4, 4, shed_price, late_s=900, left_kwh=3, mid_run=True), solver=solver)
    assert plan.loads.load_kw[0] == approx([1.5, 1.5, 0, 0])
    minutes = (16, 59, 61, 104, 106)
    assert [plan.loads.power_at(given.slots.start + 60 * minute)[0] for minute in minutes] == [2, 2, 2, 2, 0]


@solvers
def test_a_run_that_has_begun_fills_a_horizon_that_it_outlasts(solver):
    given = with_washers(no_battery([0.9, 0.1]), 8, 20, left_kwh=7, mid_run=True)
    plan = solved(given, solver=solver)
    assert (plan.loads.load_kw[0], plan.outcome.shortfalls) == (approx([2, 2]), ())


@solvers
def test_a_smaller_reported_need_is_not_a_run_that_has_begun(solver):
    given = with_washers(no_battery([0.9, 0.1, 0.1]), 4, 3, left_kwh=3)
    assert solved(given, solver=solver).loads.load_kw[0] == approx([0, 2, 1])


@solvers
@pytest.mark.parametrize(("shed_price", "expected_kw"), [(np.inf, [1, 2]), (5, [0, 0])])
def test_a_run_that_can_no_longer_end_in_time_starts_only_if_it_may_not_be_shed(solver, shed_price, expected_kw):
    given = with_washers(no_battery([0.1, 0.1]), 4, 2, shed_price, late_s=1800)
    assert solved(given, solver=solver).loads.load_kw[0] == approx(expected_kw)


@pytest.mark.parametrize(
    ("cell_kw", "mid_run", "refused"),
    [
        ([0, 2, 1, 0], False, False),
        ([0, 0, 0, 0], False, False),
        ([2, 0, 1, 0], False, True),
        ([1, 2, 0, 0], False, True),
        ([2, 0, 0, 0], False, True),
        ([0, 2, 1, 0], True, True),
    ],
)
def test_the_replay_refuses_a_run_that_pauses_slows_or_stops(cell_kw, mid_run, refused):
    needs = with_washers(no_battery([0.1] * 4), 3, 4, mid_run=mid_run).needs
    assert faulty_loads(Running(needs, np.array(cell_kw) * 1.0)) == ({0: "an unbroken load pauses"} if refused else {})


@pytest.mark.parametrize(
    ("strategy", "washer", "expected_kw"),
    [
        ("optimal", {}, [0, 0, 0, 2, 2, 1, 0, 0]),
        ("optimal", {"from": "01:30"}, [0, 0, 0, 1, 2, 2, 0, 0]),
        ("optimal", {"from": "22:30", "to": "01:00"}, [1, 2, 2, 0, 0, 0, 0, 0]),
        ("perfect-foresight", {}, [0, 0, 0, 2, 2, 1, 0, 0]),
        ("self-consumption", {}, [2, 2, 1, 0, 0, 0, 0, 0]),
    ],
)
def test_a_backtest_runs_it_once_and_unbroken(tmp_path, strategy, washer, expected_kw):
    span, out = ("--from", stamp(EVENING), "--to", stamp(EVENING + 8 * 3600)), tmp_path / "out"
    result = vpp("backtest", night(tmp_path, [WASHER | washer]), *span, "--out", out, "--strategy", strategy)
    assert result.returncode == 0, result.stderr
    assert [float(row["load_kw"]) for row in table(out / "loads.csv")] == approx(expected_kw)
    assert json.loads((out / "summary.json").read_text())["shortfalls"] == []


def test_in_a_backtest_a_run_goes_on_when_the_house_unexpectedly_takes_the_whole_fuse(tmp_path):
    price = {"default": 0.3, "periods": [{"from": "00:00", "to": "01:00", "price": 0.1}]}
    washer = WASHER | {"from": "00:00", "energy_kwh": 4}
    battery = {"capacity_kwh": 1, "max_charge_kw": 0.001, "max_discharge_kw": 0.001, "initial_soc": 0.5}
    configured = configured_homes(
        *(tmp_path, 6),
        site={"loads": [washer], "import_limit_kw": 4, "batteries": [battery]},
        load=[1, 4, 1, 1, 1, 1],
        usual_load=1,
        planning={"horizon": "6h"},
        tariffs={"t": {"import_price": price, "export_price": 0}},
    )
    record = run_loop(configured, Slots(MONDAY, 900, 24), lambda *_: None)
    assert record.loads.load_kw[0] == approx([2] * 8 + [0] * 16)


def test_a_table_of_loads_has_the_key_and_check_describes_it(tmp_path):
    rows = "site,id,max_kw,energy_kwh,unbroken\nhome-0,washer,2,5,yes\nhome-0,car,7,9,\n"
    (tmp_path / "loads.csv").write_text(rows)
    config = night(tmp_path, loads=[])
    config.write_text(json.dumps(json.loads(config.read_text()) | {"loads": {"file": "loads.csv"}}))
    said = vpp("check", config).stdout
    assert "1 load: once started, a run goes on unbroken for 150 minutes" in said
    assert "off, or at least" not in said


@pytest.mark.parametrize(
    ("washer", "message"),
    [
        ({"energy_kwh": None, "shed_price_per_kwh": 1}, "an unbroken load has no energy_kwh"),
        ({"min_kw": 1}, "min_kw: an unbroken load always runs at max_kw"),
        ({"to": "00:00"}, "takes 150 minutes at max_kw, and its window has 120"),
    ],
)
def test_a_contradiction_is_refused(tmp_path, washer, message):
    load = {key: value for key, value in (WASHER | washer).items() if value is not None}
    with pytest.raises(InputError, match=message):
        load_settings(night(tmp_path, [load]))
