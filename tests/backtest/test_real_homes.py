"""Worked hours of real homes. A battery is lossless, with 10 kWh and 5 kW. Energy costs 0.30 and earns 0.05."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from tests.support.build import MONDAY, settings
from tests.support.ledger import settled
from tests.support.loop import configured_homes
from tests.support.studies import LOSSLESS
from vpp.backtest import comparison
from vpp.backtest.accounts import Accounts
from vpp.backtest.breaches import HomeFlows, breaches_kw
from vpp.backtest.comparison import compare
from vpp.backtest.loads import FlexibleLoads
from vpp.backtest.loop import run_loop
from vpp.backtest.results import summarise
from vpp.backtest.shortfalls import shortfalls
from vpp.backtest.strategies import Fixed, plan_with_foresight
from vpp.cli.backtest import _print
from vpp.earnings.planned import settle_plan
from vpp.planning.loads.running import Running
from vpp.series.slots import Slots, stamp

TAPER = {"charge_taper": [{"above_soc": 0.8, "max_charge_kw": 1}]}


def homes(folder, hours, site=None, battery=None, interval="1h", horizon="3h", **keys):
    site = {"batteries": [LOSSLESS | (battery or {})]} | (site or {})
    configured = configured_homes(folder, hours, site=site, planning={"interval": interval, "horizon": horizon}, **keys)
    step_s = configured.portfolio.interval_s
    return configured, Slots(MONDAY, step_s, round(3600 * hours / step_s))


def ran(*arguments, **keys):
    configured, span = homes(*arguments, **keys)
    record = run_loop(configured, span, lambda *_: None, strategy="self-consumption")
    return record, Accounts.of(record, configured.portfolio)


@pytest.mark.parametrize(("battery", "cut_kw"), [({}, [0, 0, 2]), (TAPER, [0, 0, 3])], ids=["fills", "tapers"])
@pytest.mark.parametrize("limit", ["site", "inverter", "feeder"])
def test_pv_is_cut_by_what_the_battery_really_took(tmp_path, limit, battery, cut_kw):
    site = {"site": {"export_limit_kw": 0}, "inverter": {"inverter_limit_kw": 1}, "feeder": {"feeder": "f"}}[limit]
    keys = {"feeders": {"f": {"export_limit_kw": 0}}} if limit == "feeder" else {}
    record, _ = ran(tmp_path, 3, site | {"pv_curtailable": True}, battery, pv=5, **keys)
    assert record.grid_kw[0] == approx([0, 0, 0], abs=0.01)
    assert record.curtailed_kw[0] == approx(cut_kw, abs=0.01)
    assert shortfalls(record) == []


def test_control_cuts_no_more_than_the_hybrid_clips_beside_a_second_inverter(tmp_path):
    """The hybrid one has 3 kW of the 6, and passes 2."""
    site = {"inverter_limit_kw": 2, "inverter_pv_share": 0.5, "pv_curtailable": True}
    record, _ = ran(tmp_path, 3, site, {"initial_soc": 1}, pv=6)
    assert record.curtailed_kw[0] == approx([1, 1, 1], abs=0.01)


def test_the_idle_home_loses_its_clipped_pv_and_has_no_standby_draw(tmp_path):
    """Of 8 kW it passes 5, and sells 4. The full battery draws 0.1 kW of those."""
    battery = {"initial_soc": 1, "standby_kw": 0.1}
    record, accounts = ran(tmp_path, 2, {"inverter_limit_kw": 5}, battery, pv=8)
    assert record.curtailed_kw[0] == approx([3, 3])
    assert (accounts.idle_cost.sum(), accounts.cost.sum()) == approx((-8 * 0.05, -7.8 * 0.05))
    assert accounts.by_service["self_consumption"].sum() == approx(-0.2 * 0.05)


def test_the_planner_is_told_what_the_meter_has_run_up(tmp_path):
    seen = []

    class Listening(Fixed):
        def plan(self, outset):
            seen.append([kwh[0] for kwh in vars(outset.standing.so_far).values()])

    tariff = {"import_price": 0.3, "export_price": 0.05, "peak_price_per_kw": 1}
    tariff |= {"peak_periods": [{"from": "01:00", "to": "02:00"}]}
    tariff |= {f"{side}_allowance": {"energy_kwh": 9, "price": 0.1} for side in ("import", "export")}
    configured, span = homes(tmp_path, 4, load=[4, 2, 1, 1], pv=[0, 0, 8, 0], tariffs={"t": tariff})
    run_loop(configured, span, lambda *_: None, planner=Listening(None))
    assert np.array(seen) == approx(np.array([[0, 0, 0, 0], [0, 4, 0, 0], [2, 6, 0, 0], [2, 6, 2, 6]]))


@pytest.mark.parametrize(("room_kw", "drawn_kw"), [(9, [4, 4]), (5, [2.5, 2.5]), (3, [3, 0]), (1.5, [0, 0])])
def test_loads_give_way_down_to_their_least_power_and_then_stop(tmp_path, room_kw, drawn_kw):
    cars = [{"id": name, "max_kw": 4, "min_kw": 2, "energy_kwh": 4, "from": "00:00", "to": "01:00"} for name in "ab"]
    configured, span = homes(tmp_path, 1, {"import_limit_kw": 10, "loads": cars})
    problem = configured.problem_over(span)
    plan = replace(plan_with_foresight(configured, problem), loads=Running.at_once(problem.needs))
    loads = FlexibleLoads(configured.portfolio, span)
    loads.begin(0, plan, keeps_peak=True)
    loads.step(np.array([10.0 - room_kw]), np.zeros(1), np.zeros(1), step_h=1)
    assert loads.drawn_kw[:, 0] == approx(drawn_kw)


def test_a_car_gives_way_to_the_peak_cap_when_the_house_draws_more_than_forecast(tmp_path):
    """12 kWh in 3 hours beside 1 kW make a peak of 5 kW. The house then draws 3 kW, which leaves the car 2."""
    car = {"id": "car", "max_kw": 7, "energy_kwh": 12, "from": "00:00", "to": "03:00"}
    tariffs = {"t": {"import_price": 0.3, "export_price": 0.05, "peak_price_per_kw": 10}}
    empty = {"initial_soc": 0, "max_charge_kw": 0}
    configured, span = homes(tmp_path, 3, {"loads": [car]}, empty, load=[3, 1, 1], usual_load=1, tariffs=tariffs)
    record = run_loop(configured, span, lambda *_: None)
    assert record.grid_kw[0, 0] == approx(5, abs=0.01)
    assert record.loads.load_kw[0, 0] == approx(2, abs=0.01)
    assert record.loads.load_kw.sum() == approx(12, abs=0.01)


@pytest.mark.parametrize(
    ("site", "limit"),
    [
        ({"feeder": "street"}, {"feeders": {"street": {"import_limit_kw": 6}}}),
        ({}, {"markets": {"events": {"cut": {"from": stamp(MONDAY), "to": stamp(MONDAY + 7200), "limit_kw": 6}}}}),
    ],
)
def test_a_car_gives_way_to_a_shared_limit_when_the_house_draws_more_than_forecast(tmp_path, site, limit):
    """It is told 5 kW for the cheap hour, beside 1 kW of load. The house draws 4 kW, which leaves the car 2."""
    car = {"id": "car", "max_kw": 5, "energy_kwh": 5, "from": "00:00", "to": "02:00"}
    price = {"default": 0.3, "periods": [{"from": "00:00", "to": "01:00", "price": 0.1}]}
    keys = {"load": [4, 1], "usual_load": 1, "tariffs": {"t": {"import_price": price, "export_price": 0.05}}} | limit
    configured, span = homes(tmp_path, 2, {"loads": [car]} | site, {"initial_soc": 0, "max_charge_kw": 0}, **keys)
    record = run_loop(configured, span, lambda *_: None)
    assert record.loads.load_kw[0] == approx([2, 3], abs=0.01)


def test_of_two_cars_the_one_that_leaves_first_is_slowed_last(tmp_path):
    """Each is told 3 kW for the cheap hour. The house draws 2 kW more than forecast, and only the van can wait."""
    car = {"id": "car", "max_kw": 3, "energy_kwh": 3, "from": "00:00", "to": "01:00"}
    site = {"loads": [car | {"id": "van", "to": "02:00"}, car], "import_limit_kw": 7}
    price = {"default": 0.3, "periods": [{"from": "00:00", "to": "01:00", "price": 0.1}]}
    keys = {"load": [3, 1], "usual_load": 1, "tariffs": {"t": {"import_price": price, "export_price": 0.05}}}
    configured, span = homes(tmp_path, 2, site, {"initial_soc": 0, "max_charge_kw": 0}, **keys)
    record = run_loop(configured, span, lambda *_: None)
    assert record.loads.load_kw == approx(np.array([[1, 2], [3, 0]]), abs=0.01)


def test_a_car_gives_way_to_the_import_limit_at_each_step_of_the_data(tmp_path):
    """Of 6 kW, the house leaves 6 in the first hour and 2 in the second. The car is told 4 kW for both."""
    car = {"id": "car", "max_kw": 4, "energy_kwh": 8, "from": "00:00", "to": "02:00"}
    site, empty = {"import_limit_kw": 6, "loads": [car]}, {"initial_soc": 0, "max_charge_kw": 0}
    configured, span = homes(tmp_path, 2, site, empty, interval="2h", load=[0, 4], horizon="2h")
    record = run_loop(configured, span, lambda *_: None, strategy="perfect-foresight")
    assert record.loads.load_kw[0] == approx([(4 + 2) / 2])
    assert record.grid_kw[0] == approx([(4 + 6) / 2])


@pytest.mark.parametrize(
    ("key", "value", "battery_kw", "excess_kw"),
    [
        ("inverter_limit_kw", 4, 3, 2),
        ("inverter_input_limit_kw", 1, -5, 1),
        ("may_charge_from_grid", False, -3, 2),
        ("may_export_from_battery", False, 1, 1),
    ],
)
def test_a_breach_is_named_by_its_key(tmp_path, key, value, battery_kw, excess_kw):
    """The load is 2 kW, and the PV 3 kW."""
    sites = settings(tmp_path, sites=[{"id": "a", "batteries": [LOSSLESS], key: value}]).portfolio.fleet.sites
    found = breaches_kw(sites, HomeFlows(*np.array([2.0, 3, 0, battery_kw, 0]).reshape(5, 1, 1)))
    assert {name: kw[0] for name, kw in found.items() if kw.any()} == {key: excess_kw}


def test_export_beyond_the_days_pv_is_a_shortfall(tmp_path):
    record, _ = ran(tmp_path, 3, {"export_only_solar": True}, load=0, pv=[2, 0, 0])
    (found,) = shortfalls(replace(record, battery_kw=np.array([[-2, 1.5, 1.5]])))
    assert (found["limit"], found["start"], found["energy_kwh"]) == ("export_only_solar", "2030-01-07T02:00:00Z", 1)


def test_the_files_settle_as_the_backtest_did(tmp_path):
    """The inverter leaves the battery 2 kW of the 4 that are lacking, and the first kWh that is bought is free."""
    tariff = {"import_price": 0.3, "export_price": 0.05, "import_allowance": {"energy_kwh": 1, "price": 0}}
    configured, span = homes(
        tmp_path, 2, {"inverter_limit_kw": 5}, {"initial_soc": 1}, load=7, pv=3, tariffs={"t": tariff}
    )
    summary = compare(configured, span, ["self-consumption"], tmp_path / "run", "csv", None, lambda *_: None)
    (row,) = settled(tmp_path / "vpp.yaml", backtest=tmp_path / "run")["participants"]
    assert (summary["bills"], summary["self_consumption_bills"]) == approx((0.9, 0.9))
    assert (row["bill"], row["outside_bill"], row["payout"]) == ("0.90", "0.90", "0.00")


def test_a_plans_earnings_bill_its_allowance(tmp_path):
    tariff = {"import_price": 0.3, "export_price": 0.05, "import_allowance": {"energy_kwh": 3, "price": 0}}
    configured, span = homes(tmp_path, 2, battery={"max_charge_kw": 0}, load=2, tariffs={"t": tariff})
    paid = settle_plan(
        plan_with_foresight(configured, configured.problem_over(span)), configured.portfolio
    ).participants
    assert (paid.inside.total[0], paid.outside.total[0]) == (30, 30)


def test_a_feeders_pv_is_cut_where_a_neighbours_inverter_cannot_draw_it(tmp_path):
    """One roof has 5 kW to spare. The empty battery next door can draw 1 kW of that."""
    sites = [
        {"id": "roof", "feeder": "f", "pv_curtailable": True, "batteries": [LOSSLESS | {"initial_soc": 1}]},
        {"id": "next", "feeder": "f", "inverter_input_limit_kw": 1, "batteries": [LOSSLESS]},
    ]
    rows = [
        f"2030-01-07T0{hour}:00:00Z,{site},0,{pv_kw}\n"
        for hour in range(2)
        for site, pv_kw in (("roof", 5), ("next", 0))
    ]
    (tmp_path / "homes.csv").write_text("time,site,load_kw,pv_kw\n" + "".join(rows))
    configured = settings(tmp_path, sites=sites, feeders={"f": {"export_limit_kw": 0}}, profiles={"file": "homes.csv"})
    record = run_loop(configured, Slots(MONDAY, 3600, 2), lambda *_: None, strategy="self-consumption")
    assert record.grid_kw.sum(axis=0) == approx([0, 0], abs=0.01)


def test_a_share_that_rounds_to_zero_has_no_sign(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(comparison, "summarise", lambda *given: summarise(*given) | {"captured": -1e-6})
    configured, span = homes(tmp_path, 1)
    _print(compare(configured, span, ["self-consumption"], tmp_path, "csv", None, lambda *_: None), tmp_path)
    assert ", 0.0 % of that" in capsys.readouterr().out
    assert "Share captured</td><td>0.0 %" in (tmp_path / "report.html").read_text()
