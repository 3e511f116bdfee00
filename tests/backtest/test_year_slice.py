"""Guards the year's figures in docs/backtests.md with two weeks of it, and with two weeks of made-up homes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.build import MONDAY, settings
from tests.support.yardsticks import FLOOR_KWH, HOME_BATTERY, Hours, net_load_kw, write_made_up_homes
from vpp.backtest.loop import run_loop
from vpp.backtest.results import summarise
from vpp.config.loading import load_settings
from vpp.config.settings import Settings
from vpp.series.slots import Slots, to_index

HOURS = 14 * 24


@dataclass(frozen=True)
class Case:
    """`least_share` is of the value that perfect foresight adds to self-consumption."""

    settings: Settings
    span: Slots
    truth: Hours
    least_share: float

    def backtest(self, strategy):
        record = run_loop(self.settings, self.span, lambda *_: None, strategy=strategy)
        return record, summarise(record, self.settings)


def measured(shared):
    """The service adds 75.8 % here, and 63.1 % if it does not value energy over the forecast's quantiles."""
    data, span = shared / "data" / "homes", Slots(pd.Timestamp("2017-02-06T00:00Z").timestamp(), 3600, HOURS)
    tariff = pd.read_csv(data / "fontana_tariff.csv", parse_dates=["time"], index_col="time")
    import_price = tariff.loc[to_index(span.starts), "import_price"].to_numpy()
    truth = Hours(net_load_kw(data / "fontana.csv", span.starts), import_price, 0.05, 0.02, FLOOR_KWH)
    return Case(load_settings(shared / "cases" / "year" / "vpp.yaml"), span, truth, least_share=0.74)


def made_up(folder):
    """The service adds 80.5 % here, and 71.2 % if it does not value energy over the forecast's quantiles."""
    span = Slots(MONDAY, 3600, HOURS)
    sites = write_made_up_homes(folder / "homes.csv", homes=6, start=span.start, days=15)
    dear_evening = {"default": 0.21, "periods": [{"from": "16:00", "to": "21:00", "price": 0.5}]}
    configured = settings(
        folder,
        planning={"interval": "1h", "horizon": "24h", "terminal_value_per_kwh": 0.15},
        sites=[{"id": site, "batteries": [HOME_BATTERY | {"initial_soc": 0.1}]} for site in sites],
        profiles={"file": "homes.csv"},
        tariffs={"time-of-use": {"import_price": dear_evening, "export_price": 0.05}},
    )
    import_price = np.where(np.isin(np.arange(HOURS) % 24, range(16, 21)), 0.5, 0.21)
    truth = Hours(net_load_kw(folder / "homes.csv", span.starts), import_price, 0.05, 0.02, FLOOR_KWH)
    return Case(configured, span, truth, least_share=0.785)


@pytest.fixture(scope="module", params=["measured", "made-up"])
def case(request, tmp_path_factory):
    if request.param == "measured":
        return measured(request.getfixturevalue("shared"))
    return made_up(tmp_path_factory.mktemp("homes"))


def test_the_baselines_and_the_optimum_are_those_of_an_independent_calculation(case):
    _, summary = case.backtest("self-consumption")
    idle, left_alone, best = case.truth.idle_cost(), case.truth.self_consumption_cost(), case.truth.least_cost()

    assert summary["idle_cost"] == approx(idle)
    assert summary["cost"] == approx(left_alone)
    assert idle - summary["perfect_foresight_cost"] == approx(idle - best, rel=1e-3)
    assert summary["captured"] == approx((idle - left_alone) / (idle - best), abs=1e-3)


def test_the_service_adds_most_of_what_foresight_would_add_to_a_battery_left_alone(case):
    record, summary = case.backtest("optimal")
    cost, left_alone = case.truth.cost(record.battery_kw), case.truth.self_consumption_cost()

    assert summary["cost"] == approx(cost)
    assert case.least_share < (left_alone - cost) / (left_alone - case.truth.least_cost()) < 1
