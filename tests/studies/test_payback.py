import numpy as np
import pytest
from pytest import approx

from tests.studies import reference
from tests.support.build import MONDAY, write_config
from tests.support.studies import LOSSLESS, column, one_day, studied
from vpp.backtest.loop import run_loop
from vpp.config.loading import load_settings
from vpp.series.slots import Slots
from vpp.studies.payback.microgrid import PV_KW_PER_SQFT, Capital
from vpp.studies.payback.prices import Quotes
from vpp.studies.payback.study import study

FAIR = {"buy": 0.2, "sell": 0.1, "home_price": 0.25, "home_feed_in": 0.08}  # the homes' tariff is 0.3 and 0.05
CAPITAL = Capital(battery_per_kwh=100, pv_per_sqft=0, inverter_per_kw=200, fixed=500)


def payback(folder, sizes=None, **quotes):
    """A load of 1 kW, and 5 kW of PV for the two hours from noon."""
    config = write_config(folder, **one_day(folder, 1.0, 5.0 * np.isin(range(24), (12, 13))))
    return studied(study, config, sizes=sizes or {}, quotes=Quotes(**FAIR | quotes), capital=CAPITAL)


def test_payback_is_the_capital_over_a_years_income_for_each_owner(tmp_path):
    """The surplus of 8 kWh is stored and used, so the microgrid buys 14 kWh."""
    found = payback(tmp_path, srec=0.05)
    prosumer, aggregator = (row for row in found["cases"] if row["scenario"] == "storage")
    daily = [22 * 0.25 - 8 * (0.08 - 0.05) - 14 * 0.2, 24 * 0.25 + 10 * 0.05 - 14 * 0.2]
    assert column([prosumer, aggregator], "capital") == approx([2500, 3500])
    assert column([prosumer, aggregator], "payback_years") == approx([2500 / 365 / daily[0], 3500 / 365 / daily[1]])
    assert (found["broken_rules"], found["pv_area_sqft"]) == ([], approx(5 / PV_KW_PER_SQFT))


def test_demand_response_sheds_its_share_of_the_five_peak_hours(tmp_path):
    shifting, shedding = payback(tmp_path, {"battery_kwh": 0, "shed_share": 0.2}, peak_buy=0.45)["cases"][1:3]
    assert shedding["yearly_income"] - shifting["yearly_income"] == approx(365 * 0.2 * 5 * (0.45 - 0.25))


@pytest.mark.parametrize(
    ("quotes", "rule"),
    [
        ({"home_feed_in": 0.04}, 1),
        ({"home_feed_in": 0.11}, 2),
        ({"home_price": 0.31}, 3),
        ({"home_price": 0.19}, 4),
        ({"peak_buy": 0.15}, 5),
        ({"peak_sell": 0.09}, 6),
    ],
)
def test_a_broken_rule_is_named(tmp_path, quotes, rule):
    found = payback(tmp_path, **quotes)
    assert found["broken_rules"] == [rule]
    assert found["warnings"][0].startswith(f"Rule {rule}, ")


def test_a_fleet_that_loses_money_never_pays_back(tmp_path):
    cases = payback(tmp_path, home_price=0.01)["cases"]
    assert {*column(cases, "payback_years"), *column(cases, "optimiser_payback_years")} == {"never"}


def test_algorithm_1_sells_a_24th_of_its_store_each_hour_and_a_quarter_at_the_peak(tmp_path):
    config = write_config(tmp_path, **one_day(tmp_path, 0.1, battery=LOSSLESS | {"initial_soc": 1}))
    record = run_loop(load_settings(config), Slots(MONDAY, 3600, 24), lambda *_: None, strategy="rule-based")
    hours = np.where(np.isin(range(24), range(17, 22)), 4, 24)
    assert record.battery_kw[0] == approx(0.1 + record.energy_kwh[0, :-1] / hours)


def test_on_measured_homes_the_optimiser_is_never_behind_the_rule(shared, tmp_path):
    config, quotes = reference.microgrid(shared / "data", tmp_path), Quotes(peak_buy=0.25, peak_sell=0.12)
    found = studied(study, config, (), "2017-04-03", 168, sizes={}, quotes=quotes, capital=CAPITAL)
    assert found["cases"]
    assert all(row["optimiser_yearly_income"] > row["yearly_income"] > 0 for row in found["cases"])
