import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.build import BATTERY, MONDAY, vpp
from tests.support.loop import looped, wandering_signal
from vpp.backtest.loop import run_loop
from vpp.backtest.results import summarise
from vpp.config.loading import load_settings
from vpp.control.allocation import Allocator
from vpp.trading.book import Book

DROP = MONDAY + 5400


def regulating(folder, offer_kw, disturb=None):
    """Ten homes hold an award through the second hour."""
    market = {"capacity_price": 300, "max_offer_kw": offer_kw, "signal": wandering_signal(folder)}
    return looped(folder, 2, sites=10, disturb=disturb, markets={"regulation": market}, planning={"interval": "1h"})


def precision(record, since=DROP + 30):
    asked, given = (kw[record.steps.starts >= since] for kw in (record.requested_kw[:, 0], record.delivered_kw[:, 0]))
    return 1 - np.abs(given - asked).mean() / np.abs(asked).mean()


def drop_a_fifth(now, devices):
    if now == DROP:
        devices.silent[:2] = True


def test_when_a_fifth_drop_out_the_rest_take_over_and_only_because_bands_move(tmp_path, monkeypatch):
    """The bands start spread evenly, so that those who drop out hold a fifth of the award."""
    filled = Allocator._filled
    monkeypatch.setattr(
        Allocator, "_filled", lambda self, award, wanted_kw, *rest: filled(self, award, 0 * wanted_kw, *rest)
    )
    undisturbed = precision(regulating(tmp_path, 30)[1])
    assert undisturbed > 0.9
    assert precision(regulating(tmp_path, 30, drop_a_fifth)[1]) == approx(undisturbed, abs=0.02)

    share = Allocator.share
    monkeypatch.setattr(Allocator, "share", lambda self, now, *rest: share(self, now, *rest) if now < DROP else None)
    assert precision(regulating(tmp_path, 30, drop_a_fifth)[1]) < undisturbed - 0.1


def test_with_no_headroom_left_the_shortfall_is_reported(tmp_path):
    configured, record = regulating(tmp_path, 50, drop_a_fifth)
    (short,) = summarise(record, configured)["shortfalls"]
    assert (short["name"], short["energy_kwh"]) == (
        "regulation",
        approx((record.offers[0].award_kw - 40) / 2, rel=0.02),
    )
    assert record.offers[0].result.penalty == approx(0.3 * short["energy_kwh"])


def test_a_battery_that_reports_but_does_not_answer_loses_its_band(tmp_path):
    def stick(now, devices):
        if now == DROP:
            run = devices.run

            def deaf(told, *rest):
                heard_kw = {name: kw * (np.arange(10) >= 5) for name, kw in told.bands.product_kw.items()}
                bands = replace(told.bands, product_kw=heard_kw)
                return run(SimpleNamespace(bands=bands, pv_limit_kw=told.pv_limit_kw), *rest)

            devices.run = deaf

    assert precision(regulating(tmp_path, 20, stick)[1], since=DROP + 60) > 0.85


def test_half_an_award_is_answered_with_half_the_power(tmp_path, monkeypatch):
    _, whole = regulating(tmp_path, 30)
    fix = Book.fix
    monkeypatch.setattr(Book, "fix", lambda self, offer: fix(self, replace(offer, award_kw=15)))
    _, half = regulating(tmp_path, 30)
    assert [each.band_kw["regulation"].sum(axis=0) for each in (whole, half)] == [approx([0, 30]), approx([0, 15])]
    assert half.delivered_kw == approx(whole.delivered_kw / 2, abs=0.01)


def called(folder, shared, shortest, longest):
    """Three homes, during the first recorded call of such a length that lies inside the blocks with an award."""
    path = shared / "data" / "pjm" / "reserve_events.csv"
    events = pd.read_csv(path, parse_dates=["Event Start", "Event End"]).sort_values("Event Start")
    lasts = events["Event End"] - events["Event Start"]
    alone = (events["Event Start"].diff() > pd.Timedelta("6h")) & (events["Event Start"].diff(-1) < pd.Timedelta("-6h"))
    event = events[lasts.between(pd.Timedelta(shortest), pd.Timedelta(longest)) & alone].iloc[-1]
    begins, ends = (event[name].tz_localize("UTC").timestamp() for name in ("Event Start", "Event End"))
    configured, record = looped(
        folder,
        6,
        sites=3,
        site={"batteries": [BATTERY | {"min_soc": 0.3, "initial_soc": 0.7}]},
        start=begins // 3600 * 3600 - 7200,
        markets={"reserve": {"price": 400, "gate_closure": "1h", "max_offer_kw": 12, "calls": {"file": str(path)}}},
        planning={"interval": "30min", "horizon": "4h"},
    )
    return configured, record, begins, ends


@pytest.mark.parametrize(("shortest", "longest"), [("5min", "12min"), ("30min", "30min")])
def test_a_recorded_call_is_delivered_in_full(tmp_path, shared, shortest, longest):
    configured, record, begins, ends = called(tmp_path, shared, shortest, longest)
    during = (record.steps.starts >= begins + 2) & (record.steps.starts < ends)
    assert record.requested_kw[during, 1] == approx(12)
    assert record.delivered_kw[during, 1] == approx(12, abs=0.05)
    assert not summarise(record, configured)["shortfalls"]


def test_a_two_hour_call_stops_at_the_floors_and_reports_its_shortfall(tmp_path, shared):
    configured, record, *_ = called(tmp_path, shared, "110min", "150min")
    assert record.energy_kwh.min() == approx(3, abs=0.05)
    assert record.energy_kwh.min() >= 3 - 1e-9
    assert "reserve" in {short["name"] for short in summarise(record, configured)["shortfalls"]}


@pytest.mark.parametrize("market", ["reserve", "balancing"])
def test_a_discharge_from_before_the_block_is_not_frozen_by_a_call_at_its_start(tmp_path, market):
    (tmp_path / "calls.csv").write_text("start,end\n2030-01-07T01:00:00Z,2030-01-07T01:30:00Z\n")
    terms = {
        "reserve": {"price": 90, "calls": {"file": "calls.csv"}, "max_offer_kw": 3},
        "balancing": {"spot_price": 200, "price": 900, "max_offer_kw": 3},
    }
    selling = {"default": 0.05, "periods": [{"from": "00:00", "to": "01:00", "price": 0.29}]}
    configured, record = looped(
        tmp_path,
        2,
        load=0,
        site={"batteries": [BATTERY | {"capacity_kwh": 20, "initial_soc": 0.9}]},
        tariffs={"t": {"import_price": 0.3, "export_price": selling}},
        markets={market: terms[market]},
    )
    assert record.battery_kw[0, 3:6] == approx([5, 3, 3], abs=0.05)
    assert not summarise(record, configured)["shortfalls"]


@pytest.mark.parametrize(
    ("site", "more", "lowest_kw", "highest_kw"),
    [
        ({"feeder": "north"}, {"feeders": {"north": {"import_limit_kw": 3, "export_limit_kw": 1}}}, -2, 2),
        ({"inverter_limit_kw": 3}, {"pv": 1}, -5, 2),
        ({"may_charge_from_grid": False, "may_export_from_battery": False}, {}, 0, 1),
    ],
    ids=["feeder", "inverter", "permissions"],
)
def test_what_is_sold_under_a_limit_is_held_and_keeps_the_limit(tmp_path, site, more, lowest_kw, highest_kw):
    market, powers_kw = {"capacity_price": 900, "signal": wandering_signal(tmp_path)}, []
    configured, record = looped(
        tmp_path,
        2,
        site=site,
        markets={"regulation": market},
        disturb=lambda _, d: powers_kw.append(d.power_kw[0]),
        **more,
    )
    assert record.offers[0].award_kw >= 0.5
    assert lowest_kw - 0.05 <= min(powers_kw[1802:]) < max(powers_kw[1802:]) <= highest_kw + 0.05
    assert (summarise(record, configured)["shortfalls"], record.offers[0].result.score > 0.9) == ([], True)


def test_regulation_with_no_signal_is_charged_its_configured_wear(tmp_path):
    configured, record = looped(
        tmp_path, 2, load=0, markets={"regulation": {"capacity_price": 60, "wear_cost_per_mw_h": 6}}
    )
    assert summarise(record, configured)["cost"] == approx(5 * (0.006 - 0.06), abs=1e-3)


def test_a_few_hours_of_the_real_signal(shared, tmp_path):
    case = shared / "cases" / "regulation-week"
    result = vpp(
        "backtest", case / "vpp.yaml", "--from", "2016-03-01T04:00Z", "--to", "2016-03-01T09:00Z", "--out", tmp_path
    )
    assert result.returncode == 0, result.stderr
    summary, rows = json.loads((tmp_path / "summary.json").read_text()), pd.read_csv(tmp_path / "batteries.csv")
    trace = pd.read_parquet(tmp_path / "regulation.parquet")
    assert summary["regulation"]["mean_score"] >= 0.95
    assert summary["regulation"]["mw_hours"] == approx(pd.read_csv(tmp_path / "offers.csv")["offer_kw"].sum() / 1000)
    assert summary["regulation"]["mw_hours"] > 0.1
    assert summary["perfect_foresight_cost"] < summary["cost"] < summary["idle_cost"]
    assert len(rows) == 17 * 5 * 4
    assert rows["soc"].between(0.1, 1).all()
    assert len(trace) == 5 * 1800
    assert trace["delivered_kw"].corr(trace["requested_kw"].shift()) > 0.99


def test_changing_the_future_changes_nothing_before_it(tmp_path):
    _, quiet = looped(tmp_path, 3)
    homes = pd.read_csv(tmp_path / "homes.csv")
    homes.loc[homes.index[-1], "load_kw"] = 4
    homes.to_csv(tmp_path / "homes.csv", index=False)
    busy = run_loop(load_settings(tmp_path / "vpp.yaml"), quiet.problem.slots, lambda *_: None)
    assert busy.battery_kw[0, :8].tolist() == quiet.battery_kw[0, :8].tolist()
    assert busy.battery_kw[0, 8] > quiet.battery_kw[0, 8]
