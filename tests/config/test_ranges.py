"""Ranges refuse the absurd by its place, and take all else."""

import copy
import json
import time

import numpy as np
import pytest

from tests.fuzz.configurations import FLEET, GATEWAY, TABLES
from tests.support.build import BATTERY, MONDAY, settings
from vpp.config.describe import describe
from vpp.config.loading import load_settings
from vpp.planning.planner import Planner
from vpp.series.slots import Slots, stamp
from vpp_drivers.errors import InputError
from vpp_drivers.gateway.settings import load_gateway

LIMITS = ("import_limit_kw", "export_limit_kw", "inverter_limit_kw", "limit_kw", "max_offer_kw", "shed_price_per_kwh")
UPPER_BOUNDS = (
    *(*LIMITS, "max_charge_kw", "max_discharge_kw", "max_kw", "energy_kwh", "peak_so_far_kw", "min_offer_kw"),
    *("cycle_life", "calendar_life_years", "up_to_c_rate", "reference_c_rate", "backlog_mb"),
)


def numeric_keys(tree, above=()):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(value, dict | list):
            yield from numeric_keys(value, (*above, key))
        elif type(value) in (int, float):
            yield (*above, key)


def with_value(tree, keys, value):
    holder = tree = copy.deepcopy(tree)
    for key in keys[:-1]:
        holder = holder[key]
    holder[keys[-1]] = value
    return tree


def written(folder, tree, **tables):
    for name, text in (TABLES | {f"{name}.csv": text for name, text in tables.items()}).items():
        (folder / name).write_text(text)
    (folder / "vpp.yaml").write_text(json.dumps(tree))
    return folder / "vpp.yaml"


def battery(**keys):
    return {"sites": [{"id": "home", "batteries": [BATTERY | keys]}]}


def priced(price):
    return {"tariffs": {"t": {"import_price": price, "export_price": 0}}}


def event(folder, start, end):
    markets = {"events": {"heat": {"from": start, "to": end, "limit_kw": 1}}}
    (found,) = settings(folder, timezone="America/New_York", markets=markets).portfolio.events
    return stamp(found.start), stamp(found.end)


@pytest.mark.parametrize(("tree", "load"), [(FLEET, load_settings), (GATEWAY, load_gateway)], ids=["fleet", "gateway"])
def test_every_numeric_key_refuses_an_absurd_number_by_its_name(tmp_path, tree, load):
    assert load(written(tmp_path, tree))
    keys = [key for key in numeric_keys(tree) if key[-1] not in UPPER_BOUNDS]
    assert len(keys) > 3
    for key in keys:
        with pytest.raises(InputError) as caught:
            load(written(tmp_path, with_value(tree, key, 1e15)))
        assert caught.value.place.endswith(key[-1])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (battery(discharge_efficiency=1e-300), "discharge_efficiency: 1e-300 is out of range"),
        (priced(-1e308), r"import_price: -1e\+308 is out of range"),
        (priced({"wholesale": 1e9, "factor": 1e9}), r"import_price: 1e\+18 is out of range"),
        ({"aging": {"a": {"replacement_cost_per_kwh": 1e9, "cycle_life": 1e-6}}}, "aging.a: it gives a cost of 5e"),
        ({"feeders": {"street": {"import_limit_kw": -1e30}}}, "import_limit_kw: .* Give a value of at least 0"),
        (
            {"planning": {"interval": "1ms", "horizon": "1s"}},
            "interval: '1ms' is out of range. Give a duration from 1s",
        ),
        ({"control": {"period": "1ms"}}, "period: '1ms' is out of range"),
        ({"planning": {"interval": "36500d", "horizon": "3650000d"}}, "interval: '36500d' is out of range"),
        ({"planning": {"interval": "365d", "horizon": "3650000d"}}, "horizon: '3650000d' is out of range"),
        ({"markets": {"reserve": {"price": 1, "ramp": "999999999d"}}}, "ramp: '999999999d' is out of range"),
    ],
)
def test_an_absurd_value_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        settings(tmp_path, **keys)


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("sites", "b,7", "b,1e15", r"sites.csv, line 3, column capacity_kwh: 1e\+15 is out of range"),
        ("loads", "boiler,2", "boiler,1e-300", "loads.csv, line 2, column max_kw: 1e-300 is out of range"),
        ("prices", ",41", ",9.9e37", r"9.9e\+37 is out of range, at 2030-01-07T01:00:00Z in .*prices.csv"),
        ("profiles", "b,1.5", "b,1e308", r"profiles.csv, load_kw of site b at 2030-01-07T00:00:00Z: 1e\+308 kW is out"),
    ],
)
def test_an_absurd_number_in_a_table_is_refused(tmp_path, table, old, new, message):
    spoiled = {table: TABLES[f"{table}.csv"].replace(old, new)}
    with pytest.raises(InputError, match=message):
        load_settings(written(tmp_path, FLEET | {"sites": {"file": "sites.csv"}}, **spoiled))


@pytest.mark.parametrize(
    "keys",
    [
        battery(capacity_kwh=0.001, max_charge_kw=0.001, max_discharge_kw=0),
        {"settlement": {"usage_per_kwh": 1e9}, "aging": {"a": [{"cost_per_kwh": 1e9}]}},
        {"markets": {"reserve": {"price": 1e9, "block": "10s"}}, "planning": {"interval": "10s", "horizon": "1min"}},
        {"control": {"period": "100ms"}, "records": {"keep_history": "999999999d"}},
        {"feeders": {"street": {"import_limit_kw": 999_999_999_999}}},
        {"markets": {"reserve": {"price": 1, "min_offer_kw": 1, "offer_step_kw": 5e-324}}},
        {"planning": {"time_limit": "999999999d"}, "mqtt": {"url": "mqtt://127.0.0.1", "max_publish_rate": 1e30}},
        battery(capacity_kwh=1e-9, max_charge_kw=0, max_discharge_kw=0),
    ],
)
def test_an_unusual_value_is_taken_with_no_warning(tmp_path, keys):
    assert settings(tmp_path, **keys).warnings() == []


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        (priced(1e9), "the import price of t reaches 1e+09"),
        (battery(max_charge_kw=1e30), "1e+09 kW on"),
        ({"control": {"command_lifetime": "999999999d"}}, "keeps its last command"),
        ({"control": {"stale_after": "999999999d"}}, "a reading of any age"),
        (battery(charge_efficiency=0.05), "an efficiency of 0.05"),
        (battery(capacity_kwh=1e8), "holds 1e+08 kWh"),
        ({"planning": {"interval": "1s", "horizon": "4s"}}, "an interval of 1s"),
        ({"control": {"period": "50ms"}}, "control period of 0.05s"),
    ],
)
def test_a_doubtful_value_is_taken_with_a_warning(tmp_path, keys, doubt):
    (warning,) = settings(tmp_path, **keys).warnings()
    assert doubt in warning


def with_values(tree, names, value):
    for key in [key for key in numeric_keys(tree) if key[-1] in names]:
        tree = with_value(tree, key, value)
    return tree


def planned(folder, tree, solver):
    problem = load_settings(written(folder, tree)).problem_at(MONDAY)
    plan = Planner(60, time.monotonic, solver).plan(problem)
    assert (plan.solution.solver, plan.problem.fleet.sites.in_service.all()) == (solver, True)
    return plan


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize("huge", [1e13, 1e30, 1.7e308])
def test_huge_limits_plan_as_if_they_were_left_out(tmp_path, solver, huge):
    without = with_values(FLEET, LIMITS, None)
    del without["markets"]["events"]["heat"]
    expected, found = (planned(tmp_path, tree, solver) for tree in (without, with_values(FLEET, LIMITS, huge)))
    assert found.outcome.costs.total == pytest.approx(expected.outcome.costs.total, abs=1e-3)


@pytest.mark.parametrize("solver", ["milp", "sweep"])
def test_every_upper_bound_may_be_huge_at_once(tmp_path, solver):
    plan = planned(tmp_path, with_values(FLEET, UPPER_BOUNDS, 1e30), solver)
    assert np.isfinite(plan.outcome.costs.total)
    assert np.abs(plan.schedule.battery_kw).max() < 12  # an hour fills or empties 10 kWh
    assert load_gateway(written(tmp_path, with_values(GATEWAY, UPPER_BOUNDS, 1e30)))


def test_a_huge_limit_in_a_table_or_an_event_is_none(tmp_path):
    tree = with_values(FLEET, ["limit_kw"], 1e30) | {"sites": {"file": "sites.csv"}}
    found = load_settings(written(tmp_path, tree, sites=TABLES["sites.csv"].replace(",12,", ",1e30,")))
    assert found.portfolio.fleet.sites.import_limit_kw.tolist() == [np.inf, 9]
    assert "no limit from 2030" in str(describe(found))


def test_a_retail_price_that_a_feed_carries_out_of_range_is_missing(tmp_path):
    (tmp_path / "p.csv").write_text(f"time,price\n{stamp(MONDAY)},2\n{stamp(MONDAY + 3600)},1e11\n")
    retail = {"wholesale": {"file": "p.csv", "watch": True, "unit": "per_kwh"}, "factor": 1000}
    price, hours = settings(tmp_path, **priced(retail)).portfolio.tariffs[0].import_price, Slots(MONDAY, 3600, 2)
    np.testing.assert_equal(price.mean(hours, MONDAY), [2000, np.nan])
    assert "out of range at 2030-01-07T01:00:00Z" in str(price.gap(hours, MONDAY))


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        (20300613, 20300614, ("2030-06-13T04:00:00Z", "2030-06-14T04:00:00Z")),
        (203006131700, "20300613T230000Z", ("2030-06-13T21:00:00Z", "2030-06-13T23:00:00Z")),
        (1893974400, 1893978000000, ("2030-01-07T00:00:00Z", "2030-01-07T01:00:00Z")),
        ("0001-01-01T00:00", "9999-12-31T23:59:59", ("1970-01-01T00:00:00Z", "2200-01-01T00:00:00Z")),
    ],
)
def test_an_events_times_are_read_as_they_were_meant(tmp_path, start, end, expected):
    assert event(tmp_path, start, end) == expected


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        (1700, 1900, "heat.from: '1700' is not a date"),
        (17.3, 19, "heat.from: '17.3' is not a date"),
        (20301313, 20301314, "heat.from"),
        ("3030-06-13", "3030-06-14", "heat.from: the year 3030 is out of range"),
        ("0030-06-13", "0030-06-14", "heat.to: the year 30 is out of range"),
    ],
)
def test_an_event_that_could_never_apply_is_refused(tmp_path, start, end, message):
    with pytest.raises(InputError, match=message):
        event(tmp_path, start, end)


def test_a_holiday_may_be_written_with_no_dashes(tmp_path):
    schedule = {"default": 1, "periods": [{"days": ["holiday"], "price": 2}]}
    price = settings(tmp_path, holidays={"dates": [20300107]}, **priced(schedule)).portfolio.tariffs[0].import_price
    assert price.mean(Slots(MONDAY, 86_400, 2), MONDAY).tolist() == [2, 1]


def test_a_last_site_that_is_taken_for_a_sum_is_named(tmp_path, caplog):
    (tmp_path / "s.csv").write_text("id,capacity_kwh,max_charge_kw,max_discharge_kw\na,10,5,5\nSum,7,3,3\n")
    assert settings(tmp_path, sites={"file": "s.csv"}).portfolio.fleet.sites.id.tolist() == ["a"]
    assert "s.csv: The footer 'Sum 7 3 3' was passed over" in caplog.text


def test_a_header_alone_means_no_loads_and_no_calls(tmp_path):
    portfolio = load_settings(written(tmp_path, FLEET, loads="site,id,max_kw\n", calls="start,end\n")).portfolio
    assert portfolio.loads.id.tolist() == ["car"]
    assert np.isnan(portfolio.markets_by_name["reserve"].recorded.at(0, MONDAY + 3600))
