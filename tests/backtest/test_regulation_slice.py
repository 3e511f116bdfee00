"""Guards the regulation week's figures in docs/backtests.md with an evening of it, and with a made-up evening."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.build import MONDAY, settings
from tests.support.loop import wandering_signal
from tests.support.yardsticks import (
    CAPACITY_KWH,
    HOME_BATTERY,
    MAX_KW,
    Hours,
    Regulation,
    net_load_kw,
    write_made_up_homes,
)
from vpp.backtest.loop import run_loop
from vpp.backtest.record import Record
from vpp.backtest.results import summarise
from vpp.config.loading import load_settings
from vpp.series.slots import Slots, to_index

FIRST_HOUR, HOURS, STEPS_AN_HOUR = 15, 6, 1800
IMPORT_PRICE = np.array([0.21] + [0.45] * 5)
OPEN = np.arange(HOURS) >= 2  # the gates of the first two hours have closed at the start
EXPECTED_SCORE, WEAR_PER_KW_H, BACKING_H = 0.95, 0.006, 0.25


@dataclass(frozen=True)
class Evening:
    """Holds a backtest, its inputs as the test read them, and the least that it must achieve."""

    record: Record
    summary: dict
    truth: Hours
    signal: np.ndarray  # [hour, step]
    pay_per_kw_h: np.ndarray  # [hour], for a perfect score
    least_mw_hours: float
    least_share: float  # of what regulation adds with perfect foresight

    @property
    def award_kw(self):
        """[hour]"""
        by_start = {offer.start: offer.award_kw or 0 for offer in self.record.offers}
        return np.array([by_start.get(start, 0) for start in self.record.problem.slots.starts[::4]])


def backtested(configured, hours, profiles_file, signal_file, **known):
    record = run_loop(configured, Slots(hours[0], 900, 4 * HOURS), lambda *_: None)
    truth = Hours(net_load_kw(profiles_file, hours), IMPORT_PRICE, 0.18, 0.015, CAPACITY_KWH / 2)
    steps = to_index(hours[0] + 2 * np.arange(HOURS * STEPS_AN_HOUR))
    signal = pd.read_parquet(signal_file).set_index("time").loc[steps, "signal"].to_numpy()
    return Evening(record, summarise(record, configured), truth, signal.reshape(HOURS, -1), **known)


def measured(shared):
    """The service sells 0.277 MW-hours here, and earns 68.9 %. With offers cut by a tenth it is 0.257 and 66.0 %."""
    folder, pjm = shared / "cases" / "regulation-week", shared / "data" / "pjm"
    hours = pd.Timestamp("2016-03-01T00:00Z").timestamp() + 3600 * (FIRST_HOUR + np.arange(HOURS))
    prices = pd.read_csv(pjm / "hourly_prices.csv", parse_dates=["time"], index_col="time").loc[to_index(hours)]
    pay_per_kw_h = (prices["rmccp"] + prices["mileage_ratio"] * prices["rmpcp"]).to_numpy() / 1000
    files = folder / "profiles.csv", pjm / "regd_signal.parquet"
    return backtested(
        load_settings(folder / "vpp.yaml"),
        hours,
        *files,
        pay_per_kw_h=pay_per_kw_h,
        least_mw_hours=0.27,
        least_share=0.67,
    )


def made_up(folder):
    """The service sells 0.087 MW-hours here, and earns 83.1 %."""
    hours = MONDAY + 3600 * (FIRST_HOUR + np.arange(HOURS))
    sites = write_made_up_homes(folder / "homes.csv", homes=6, start=MONDAY, days=2)
    dear_evening = {"default": 0.21, "periods": [{"from": "16:00", "to": "21:00", "price": 0.45}]}
    market = {
        "capacity_price": 100,
        "performance_score": EXPECTED_SCORE,
        "block": "1h",
        "gate_closure": "1h",
        "backing": "15min",
        "wear_cost_per_mw_h": 1000 * WEAR_PER_KW_H,
        "signal": wandering_signal(folder, hours[0], HOURS),
    }
    configured = settings(
        folder,
        planning={"interval": "15min", "horizon": "12h"},
        sites=[{"id": site, "batteries": [HOME_BATTERY | {"initial_soc": 0.5}]} for site in sites],
        profiles={"file": "homes.csv"},
        aging={"flat": [{"cost_per_kwh": 0.015}]},
        tariffs={"time-of-use": {"import_price": dear_evening, "export_price": 0.18}},
        markets={"regulation": market},
    )
    files = folder / "homes.csv", folder / "signal.parquet"
    return backtested(
        configured, hours, *files, pay_per_kw_h=np.full(HOURS, 0.1), least_mw_hours=0.085, least_share=0.81
    )


@pytest.fixture(scope="module", params=["measured", "made-up"])
def evening(request, tmp_path_factory):
    if request.param == "measured":
        return measured(request.getfixturevalue("shared"))
    return made_up(tmp_path_factory.mktemp("homes"))


def test_the_fleet_sells_every_open_hour_and_follows_the_signal_in_each(evening):
    """Precision is PJM's: one less the mean error over the mean signal, both averaged over ten seconds."""
    award_kw = evening.award_kw[OPEN]
    asked_kw = award_kw[:, None] * evening.signal[OPEN]
    given_kw = evening.record.delivered_kw[:, 0].reshape(HOURS, -1)[OPEN]
    error_kw, size_kw = (
        np.abs(kw.reshape(len(kw), -1, 5).mean(axis=2)).mean(axis=1) for kw in (given_kw - asked_kw, asked_kw)
    )
    reported = evening.summary["regulation"]

    assert award_kw.min() > 0.6 * MAX_KW * len(evening.truth.net_load_kw)
    assert (1 - error_kw / size_kw).min() > 0.945
    assert reported["mw_hours"] == approx(award_kw.sum() / 1000)
    assert reported["mw_hours"] > evening.least_mw_hours
    assert 0.96 < reported["worst_hour_score"] <= reported["mean_score"] < 1
    assert evening.summary["shortfalls"] == []


def test_regulation_is_paid_the_published_price_times_the_score(evening):
    full_pay = evening.award_kw @ evening.pay_per_kw_h
    assert 0.96 * full_pay < evening.summary["regulation_revenue"] < full_pay


def test_the_service_earns_most_of_what_regulation_adds_with_foresight(evening):
    """Both optima end with the energy that the service ended with, which would otherwise dominate six hours."""
    truth, final_kwh = evening.truth, evening.record.energy_kwh[:, -1]
    market = Regulation(OPEN * (EXPECTED_SCORE * evening.pay_per_kw_h - WEAR_PER_KW_H), BACKING_H)
    without_market, best = truth.least_cost(final_kwh), truth.least_cost(final_kwh, market)

    assert evening.summary["idle_cost"] == approx(truth.idle_cost())
    assert evening.least_share < (without_market - evening.summary["cost"]) / (without_market - best) < 1
