"""The backtest as a whole, on measured homes."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.browser import drawn
from tests.support.build import BATTERY, MONDAY, settings, vpp
from tests.support.loop import wandering_signal
from vpp.backtest.loop import run_loop
from vpp.series.slots import Slots, to_index

WEEK = "--from", "2017-04-28T00:00Z", "--to", "2017-05-04T00:00Z"


@pytest.fixture(scope="module")
def compared(shared, tmp_path_factory):
    out = tmp_path_factory.mktemp("compared")
    result = vpp("backtest", shared / "cases" / "year" / "vpp.yaml", *WEEK, "--out", out, "--strategy", "all")
    assert (result.returncode, "WARNING" in result.stderr) == (0, False), result.stderr
    return out


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_planning_under_uncertainty_beats_both_simple_strategies_and_foresight_captures_all(compared):
    captured = {name: result["captured"] for name, result in summary_of(compared)["strategies"].items()}
    assert captured["perfect-foresight"] == approx(1, abs=1e-3)
    assert 1 > captured["optimal"] > max(captured["self-consumption"], captured["fixed-setpoint"], 0.88)


@pytest.mark.parametrize("strategy", [".", "self-consumption", "rule-based", "fixed-setpoint", "perfect-foresight"])
def test_the_rows_obey_the_physics_and_give_the_cost(shared, compared, strategy):
    folder, data = compared / strategy, shared / "data" / "homes"
    rows = pd.read_csv(folder / "batteries.csv").merge(pd.read_csv(folder / "sites.csv"))
    rows = rows.merge(pd.read_csv(data / "fontana.csv")).merge(
        pd.read_csv(data / "fontana_tariff.csv")[["time", "import_price"]]
    )
    assert len(rows) == 17 * 6 * 24
    stored_kwh = -rows.battery_kw * np.where(rows.battery_kw > 0, 1 / 0.95, 0.95)
    assert list(0.1 + stored_kwh.groupby(rows.site).cumsum() / 13.5) == approx(list(rows.soc), abs=1e-6)
    assert (rows.soc.between(0.1 - 1e-8, 1 + 1e-8) & (rows.battery_kw.abs() <= 5 + 1e-8)).all()
    assert list(rows.grid_kw) == approx(list(rows.load_kw - rows.pv_kw - rows.battery_kw), abs=1e-6)

    summary = summary_of(folder)
    bills = (rows.grid_kw * np.where(rows.grid_kw > 0, rows.import_price, 0.05)).sum()
    assert summary["cost"] == approx(bills + 0.02 * rows.battery_kw.abs().sum())
    assert list(summary["value_by_month"]) == ["2017-04", "2017-05"]
    assert sum(sum(month.values()) for month in summary["value_by_month"].values()) == approx(summary["value"])


def test_the_forecast_beats_yesterday_for_the_next_hours(compared):
    errors = summary_of(compared)["forecast_errors"]
    assert list(errors) == ["0h", "1h", "6h", "23h"]
    assert all(each["net_kw"] < each["yesterday_net_kw"] for each in (errors["0h"], errors["1h"]))


def test_the_report_draws_its_charts_in_a_browser_and_says_what_was_assumed(compared, chromium, tmp_path):
    page = drawn(chromium, compared / "report.html", tmp_path)
    assert page.count('js-plotly-plot"') == 5
    assert all(text in page for text in ("The worst days", "taken as known in advance", "fixed-setpoint"))


@pytest.mark.parametrize("strategy", ["optimal", "fixed-setpoint"])
@pytest.mark.parametrize("signal", [False, True])
def test_changing_the_data_after_some_time_changes_nothing_before_it(tmp_path, strategy, signal):
    """Load, PV, a day-ahead tariff, a price known after delivery, and the regulation signal."""
    change, hours = (MONDAY + 3600, 2) if signal else (MONDAY + 10 * 3600, 14)
    times = MONDAY + 900 * np.arange(-96 * 8, 96 * 2)

    def run(factor):
        rng, later = np.random.default_rng(1), np.where(times >= change, factor, 1)
        homes = {"time": to_index(times), "site": "home", "load_kw": 3 * rng.random(len(times)) * later}
        pd.DataFrame(homes | {"pv_kw": rng.random(len(times)) / later}).to_csv(tmp_path / "homes.csv", index=False)
        tomorrow = np.where(times >= MONDAY + 86_400, factor, 1)
        prices = {"time": to_index(times), "buy": (0.1 + 0.4 * rng.random(len(times))) * tomorrow}
        pd.DataFrame(prices | {"sell": 0.05 * rng.random(len(times)) / later}).to_csv(tmp_path / "p.csv", index=False)
        known = {"import_price": ("buy", "day-ahead 13:00"), "export_price": ("sell", "after-delivery")}
        tariff = {key: {"file": "p.csv", "column": c, "unit": "per_kwh", "known": k} for key, (c, k) in known.items()}
        markets = {}
        if signal:
            markets["regulation"] = {"capacity_price": 40, "block": "15min", "signal": wandering_signal(tmp_path)}
            table = pd.read_parquet(tmp_path / "signal.parquet")
            table.loc[1800:, "signal"] /= factor
            table.to_parquet(tmp_path / "signal.parquet")
        configured = settings(
            tmp_path,
            planning={"interval": "15min", "horizon": "2h" if signal else "24h"},
            sites=[{"id": "home", "batteries": [BATTERY]}],
            profiles={"file": "homes.csv"},
            tariffs={"t": tariff},
            markets=markets,
        )
        record = run_loop(configured, Slots(MONDAY, 900, 4 * hours), lambda *_: None, strategy=strategy)
        return np.vstack([record.battery_kw, record.band_kw["regulation"]])

    first, second, before = run(1), run(3), round((change - MONDAY) / 900)
    assert first[:, :before] == approx(second[:, :before], abs=1e-9)
    assert first[:, before:] != approx(second[:, before:], abs=0.01)


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [("2030-01-01", "2030-01-02", "--from: there is no data"), ("2017-01-02", "2017-01-01", "--to: it is not after")],
)
def test_a_period_with_no_data_names_the_dates_that_there_are(shared, tmp_path, start, end, message):
    result = vpp("backtest", shared / "cases" / "year" / "vpp.yaml", "--from", start, "--to", end, "--out", tmp_path)
    assert (result.returncode, message in result.stderr, "from 2016-07-31T23:00:00Z to" in result.stderr) == (
        2,
        True,
        True,
    )
