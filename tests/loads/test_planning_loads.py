"""Worked examples. Unless a test says otherwise the battery has no power, so that only the loads move."""

import csv
import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from pytest import approx

from tests.support.build import BATTERY, MONDAY, settings, solved, vpp, write_config
from vpp.config.loading import load_settings
from vpp.model.loads import Needs
from vpp.series.slots import Slots, stamp
from vpp_drivers.errors import InputError

EVENING = MONDAY + 22 * 3600
NIGHT = [0.3, 0.25, 0.2, 0.1, 0.05, 0.15, 0.3, 0.4]  # from 22:00
CAR = {"id": "car", "energy_kwh": 17, "max_kw": 7, "from": "22:00", "to": "06:00"}
POWERLESS = BATTERY | {"max_charge_kw": 0, "max_discharge_kw": 0}
solvers = pytest.mark.parametrize("solver", ["milp", "sweep"])


def night(folder, loads=(CAR,), battery=POWERLESS, pv_kw=(0,) * 8, homes=1, site=None, tariff=None, **keys):
    """Each home draws 1 kW besides."""
    times, names = [stamp(EVENING + 3600 * hour) for hour in range(8)], [f"home-{n}" for n in range(homes)]
    (folder / "prices.csv").write_text(
        "time,price\n" + "".join(f"{t},{p}\n" for t, p in zip(times, NIGHT, strict=True))
    )
    rows = "".join(f"{t},{name},1,{kw}\n" for name in names for t, kw in zip(times, pv_kw, strict=True))
    (folder / "homes.csv").write_text("time,site,load_kw,pv_kw\n" + rows)
    prices = {"import_price": {"file": "prices.csv", "unit": "per_kwh"}, "export_price": 0.01}
    return write_config(
        folder,
        planning={"interval": "1h", "horizon": "8h", "terminal_value_per_kwh": 0},
        sites=[{"id": name, "batteries": [battery], "loads": list(loads), **(site or {})} for name in names],
        profiles={"file": "homes.csv"},
        tariffs={"night": prices | (tariff or {})},
        **keys,
    )


def planned(folder, solver, **keys):
    return solved(load_settings(night(folder, **keys)).problem_at(EVENING), solver=solver)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@solvers
def test_a_car_that_must_be_charged_by_morning_takes_the_cheapest_hours(tmp_path, solver):
    result = vpp("plan", night(tmp_path), "--at", stamp(EVENING), "--out", tmp_path / "out", "--solver", solver)
    assert result.returncode == 0, result.stderr
    assert [float(row["load_kw"]) for row in table(tmp_path / "out" / "loads.csv")] == approx([0, 0, 0, 7, 7, 3, 0, 0])
    assert [float(row["grid_kw"]) for row in table(tmp_path / "out" / "sites.csv")] == approx([1, 1, 1, 8, 8, 4, 1, 1])
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["cost"] == approx(sum(NIGHT) + 7 * 0.1 + 7 * 0.05 + 3 * 0.15)
    assert summary["idle_cost"] == approx(sum(NIGHT) + 7 * 0.3 + 7 * 0.25 + 3 * 0.2)


@solvers
@pytest.mark.parametrize(
    ("keys", "expected_kw"),
    [
        ({"site": {"import_limit_kw": 6}}, [0, 0, 2, 5, 5, 5, 0, 0]),
        ({"pv_kw": [0] * 7 + [5]}, [0, 0, 0, 6, 7, 0, 0, 4]),
        ({"homes": 2, "site": {"feeder": "f"}, "feeders": {"f": {"import_limit_kw": 12}}}, [0, 0, 4, 10, 10, 10, 0, 0]),
        ({"site": {"peak_so_far_kw": 6}, "tariff": {"peak_price_per_kw": 10}}, [0, 0, 2, 5, 5, 5, 0, 0]),
        ({"loads": [CAR | {"to": "02:30"}]}, [0, 0, 6.5, 7, 3.5, 0, 0, 0]),
        ({"loads": [CAR | {"to": "07:00"}]}, [0, 0, 0, 3, 7, 0, 0, 0]),  # 7 kWh can wait until after the horizon
        ({"loads": [{"id": "pool", "max_kw": 2, "shed_price_per_kwh": 0.22}]}, [0, 0, 2, 2, 2, 2, 0, 0]),
        ({"loads": [CAR | {"shed_price_per_kwh": 0.12}]}, [0, 0, 0, 7, 7, 0, 0, 0]),
        (
            {"markets": {"events": {"e": {"from": "2030-01-08T02:00", "to": "2030-01-08T03:00", "limit_kw": 2}}}},
            [0, 0, 2, 7, 1, 7, 0, 0],
        ),
    ],
)
def test_loads_keep_to_limits_prefer_surplus_and_are_shed_above_their_price(tmp_path, solver, keys, expected_kw):
    plan = planned(tmp_path, solver, **keys)
    assert plan.loads.load_kw.sum(axis=0) == approx(expected_kw, abs=1e-4)
    assert plan.outcome.shortfalls == ()


@solvers
def test_what_is_shed_costs_its_price(tmp_path, solver):
    costs = planned(tmp_path, solver, loads=[{"id": "pool", "max_kw": 2, "shed_price_per_kwh": 0.22}]).outcome.costs
    assert (costs.shed, costs.value) == approx((8 * 0.22, 2 * (0.3 + 0.25 + 0.3 + 0.4) - 8 * 0.22))


@solvers
def test_a_need_that_cannot_be_met_is_a_named_shortfall_and_breaks_no_limit(tmp_path, solver):
    plan = planned(tmp_path, solver, site={"import_limit_kw": 2.5})
    (short,) = plan.outcome.shortfalls
    assert (short.kind, short.name, short.energy_kwh) == ("load", "home-0/car", approx(17 - 8 * 1.5))
    assert plan.outcome.grid_kw.max() == approx(2.5)


def test_the_milp_lets_the_battery_make_up_what_the_limit_leaves_short(tmp_path):
    battery = BATTERY | {"initial_soc": 1, "discharge_efficiency": 1}
    assert planned(tmp_path, "milp", site={"import_limit_kw": 2.5}, battery=battery).outcome.shortfalls == ()


@examples(max_examples=15)
@given(st.floats(0, 70), st.floats(1.5, 9), st.lists(st.integers(0, 9), min_size=8, max_size=8))
def test_with_no_battery_both_solvers_cost_the_same(tmp_path_factory, energy_kwh, limit_kw, pv_kw):
    keys = {"loads": [CAR | {"energy_kwh": energy_kwh}], "site": {"import_limit_kw": limit_kw}, "pv_kw": pv_kw}
    exact, quick = (planned(tmp_path_factory.mktemp("night"), solver, **keys) for solver in ("milp", "sweep"))
    assert quick.outcome.costs.total == approx(exact.outcome.costs.total, abs=1e-3)


@pytest.mark.parametrize(
    ("strategy", "expected_kw"),
    [
        ("optimal", [0, 0, 0, 7, 7, 3, 0, 0]),
        ("perfect-foresight", [0, 0, 0, 7, 7, 3, 0, 0]),
        ("self-consumption", [7, 7, 3, 0, 0, 0, 0, 0]),
    ],
)
def test_a_backtest_runs_the_loads_and_counts_what_that_saves(tmp_path, strategy, expected_kw):
    span, out = ("--from", stamp(EVENING), "--to", stamp(EVENING + 8 * 3600)), tmp_path / "out"
    result = vpp("backtest", night(tmp_path), *span, "--out", out, "--strategy", strategy)
    assert result.returncode == 0, result.stderr
    assert [float(row["load_kw"]) for row in table(out / "loads.csv")] == approx(expected_kw)
    summary, saved = json.loads((out / "summary.json").read_text()), 4.45 - np.dot(expected_kw, NIGHT)
    assert (summary["value"], summary["value_by_month"]["2030-01"]["flexible_loads"]) == approx((saved, saved))
    assert (summary["captured"], summary["shortfalls"]) == (approx(saved / 2.95), [])


def test_a_window_follows_the_local_clock_and_opens_only_on_its_days(tmp_path):
    site = {"id": "home", "batteries": [BATTERY], "loads": [CAR | {"days": ["sat", "Monday"]}]}
    loads, zone = settings(tmp_path, sites=[site]).portfolio.loads, ZoneInfo("Europe/Berlin")
    friday = datetime(2030, 3, 29, tzinfo=zone).timestamp()  # the clocks go forward on Sunday
    needs = Needs.of(loads, Slots(friday, 3600, 120), zone, friday)
    assert [(stamp(start), stamp(end)) for start, end in zip(needs.start, needs.end, strict=True)] == [
        ("2030-03-30T21:00:00Z", "2030-03-31T04:00:00Z"),
        ("2030-04-01T20:00:00Z", "2030-04-02T04:00:00Z"),
    ]


def test_a_table_of_loads_as_a_spreadsheet_saves_it_gives_the_same_plan(tmp_path):
    (tmp_path / "loads.csv").write_text(
        "Site;ID;Max (W);Energy (kWh);From;To;Days\nhome-0;car;7000;17,0;22:00:00;6:00;Mon, Tue\n", "utf-8-sig"
    )
    config = night(tmp_path, loads=[])
    config.write_text(json.dumps(json.loads(config.read_text()) | {"loads": {"file": "loads.csv"}}))
    assert solved(load_settings(config).problem_at(EVENING)).loads.load_kw[0] == approx([0, 0, 0, 7, 7, 3, 0, 0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loads": [CAR, CAR]}, r"loads\[1\].id: home-0 has another load"),
        ({"loads": [{"id": "car", "max_kw": 7}]}, "neither energy_kwh nor"),
        ({"loads": [CAR | {"max_kw": -7}]}, "max_kw"),
        ({"loads": [CAR | {"to": "6 am"}]}, "not a time of day"),
        ({"site": {"driver": {"type": "modbus", "profile": "sunspec-704", "host": "127.0.0.1"}}}, "MQTT protocol"),
    ],
)
def test_a_wrong_load_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_settings(night(tmp_path, **keys))
