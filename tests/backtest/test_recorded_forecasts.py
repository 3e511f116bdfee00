"""A backtest takes recorded forecasts, each only from when it was issued."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.build import settings
from tests.support.weather import JUNE, clear_kw, clear_weather, home, hourly
from vpp.backtest.foresight import Hindsight
from vpp.backtest.loop import run_loop
from vpp.config.describe import describe
from vpp.config.loading import load_settings
from vpp.series.slots import DAY_S, Slots, stamp
from vpp_drivers.errors import InputError

SITES = [home("a"), home("b", 48.14, 11.58)]


def at(hour):
    return stamp(JUNE + 3600 * hour)


def configured(folder, header, rows, pv_kw=lambda site, hour: 0, sites=SITES, keys=None, **recorded):
    """Every site draws 1 kW, from 14 days before the start to 4 days after it."""
    truth = [f"{at(hour)},{s['id']},1,{pv_kw(s['id'], hour)}" for s in sites for hour in range(-14 * 24, 4 * 24)]
    (folder / "truth.csv").write_text("\n".join(["time,site,load_kw,pv_kw", *truth]))
    (folder / "recorded.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    forecast = {"recorded": {"file": "recorded.csv", **recorded}}
    return settings(folder, sites=sites, profiles={"file": "truth.csv"}, **{"forecast": forecast} | (keys or {}))


def foreseen(configured, hour, count=4):
    slots = Slots(JUNE + 3600 * hour, 3600, count)
    hindsight = Hindsight(configured, slots)
    hindsight.advance(slots.start)
    return hindsight.forecast(slots)


POWER = [
    (at(1), at(2), "a", 7),
    (at(1), at(3), "a", ""),
    *((at(-5), at(hour), "a", 2) for hour in range(4)),
    (at(0.01), at(1), "b", 3),
    (at(-1), at(1), "stranger", 9),
]


def test_an_issue_is_known_from_its_time_and_the_latest_with_a_value_counts(tmp_path):
    recorded = configured(tmp_path, "issued,time,site,pv_kw", POWER)
    assert foreseen(recorded, 0).pv_kw.tolist() == [[2, 2, 2, 2], [0, 0, 0, 0]]
    assert foreseen(recorded, 1).pv_kw.tolist() == [[2, 7, 2, 0], [3, 0, 0, 0]]
    assert foreseen(recorded, 1).load_kw == approx(1)
    assert f"issued from {at(-5)} to {at(1)}" in str(describe(recorded))


def test_an_issue_may_go_stale(tmp_path):
    recorded = configured(tmp_path, "issued,time,site,pv_kw", POWER, fresh_for="5h")
    assert (foreseen(recorded, 0).pv_kw[0, 1], foreseen(recorded, 1).pv_kw[0].tolist()) == (2, [0, 7, 0, 0])


def test_load_units_and_local_times_are_read_as_in_profiles(tmp_path):
    rows = [("2030-06-10 02:00", "2030-06-10 03:00", "b", 4000), ("2030-06-10 02:01", "2030-06-10 04:00", "b", 5000)]
    recorded = configured(tmp_path, "Issued,Time,Site,Load (W)", rows, timezone="Europe/Berlin")
    assert foreseen(recorded, 0).load_kw[1] == approx([1, 4, 1, 1])


@pytest.mark.parametrize("form", ["by site", "by place", "as Open-Meteo names it"])
def test_irradiance_is_turned_into_power_and_corrected_by_history(tmp_path, form):
    """Both roofs give 70 % of their rating, and the sky is half as bright from the start on."""
    hours, rows, true_kw = np.arange(-14 * 24, 4 * 24), [], {}
    bright = np.where(hours < 0, 1, 0.5)
    for site in SITES:
        place = site["latitude"], site["longitude"]
        true_kw[site["id"]] = 0.7 * bright * hourly(clear_kw(*place, JUNE - 14 * DAY_S, len(hours)))
        ghi, dhi, _ = bright * clear_weather(*place, JUNE - 14 * DAY_S, len(hours))
        subject = [site["id"]] if form == "by site" else [place[0] + 0.03, place[1]]
        late = form == "as Open-Meteo names it"
        rows += [(at(h // 24 * 24), at(h + late), *subject, g, d) for h, g, d in zip(hours, ghi, dhi, strict=True)]
    header = {
        "by site": "site,ghi_w_m2,dhi_w_m2",
        "by place": "latitude,longitude,GHI (W/m²),DHI (W/m²)",
        "as Open-Meteo names it": "latitude,longitude,shortwave_radiation (W/m²),diffuse_radiation (W/m²)",
    }[form]
    recorded = configured(
        tmp_path, f"issued,time,{header}", rows, lambda s, h: true_kw[s][h + 14 * 24], stamps="end" if late else None
    )
    expected = np.array([true_kw[site][14 * 24 : 15 * 24] for site in "ab"])
    assert foreseen(recorded, 0, 24).pv_kw == approx(expected, abs=0.1)
    assert foreseen(recorded, -1, 24).pv_kw.max() > 1.8 * expected.max()  # the day's issue is not out yet


@pytest.mark.parametrize(
    ("header", "rows", "error"),
    [
        ("time,site,pv_kw", [(at(0), "a", 1)], "no column 'issued'"),
        ("issued,time,site,pv_kw", [(at(0), at(0), "a", 1), ("", at(1), "a", 1)], "line 3, column issued"),
        ("issued,time,site,pv_kw", [(at(0), at(0), "a", 1), (at(0), at(0), "a", 2)], "comes twice"),
        ("issued,time,site,pv_kw", [(at(0), at(0), "a", 4000)], "in watts"),
        ("issued,time,site,pv_kw", [(at(0), at(0), "stranger", 1)], "no row for any site"),
        ("issued,time,pv_kw", [(at(0), at(0), 1)], "no column 'site'"),
        ("issued,time,site,sun", [(at(0), at(0), "a", 1)], "no column pv_kw, load_kw or ghi_w_m2"),
        ("issued,time,ghi_w_m2", [(at(0), at(0), 3_000_000)], "line 2, column ghi_w_m2.*out of range"),
        ("issued,time,GHI (kWh/m²)", [(at(0), at(0), 0.5)], "cannot be in kWh/m²"),
        ("issued,time,shortwave_radiation", [(at(0), at(0), 300)], "stamps: end"),
        ("issued,time,latitude,longitude,ghi", [(at(0), at(0), 40, -3, 300)], "no row for any site"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused_with_the_reason(tmp_path, header, rows, error):
    with pytest.raises(InputError, match=error):
        describe(configured(tmp_path, header, rows))


def test_a_battery_that_is_told_of_a_dark_day_fills_up_in_the_cheap_night(tmp_path):
    """After two sunny weeks it would otherwise leave room for the sun."""

    def sun_kw(_, hour):
        return 4 * (hour < 0 and 9 <= hour % 24 < 15)

    periods = [{"from": "00:00", "to": "05:00", "price": 0.1}, {"from": "17:00", "to": "21:00", "price": 0.5}]
    keys = {
        "planning": {"interval": "1h", "horizon": "24h", "terminal_value_per_kwh": 0},
        "tariffs": {"t": {"import_price": {"default": 0.3, "periods": periods}, "export_price": 0}},
    }

    def stored_at_dawn_kwh(issued):
        rows = [(at(issued), at(hour), "a", 0) for hour in range(48)]
        recorded = configured(tmp_path, "issued,time,site,pv_kw", rows, sun_kw, SITES[:1], keys)
        record = run_loop(recorded, Slots(JUNE, 3600, 24), lambda *_: None)
        return record.energy_kwh[0, 5]

    assert stored_at_dawn_kwh(issued=0) > 8.5
    assert stored_at_dawn_kwh(issued=6) < 6


def test_from_six_hours_ahead_measured_pv_is_forecast_better_than_by_yesterdays(shared):
    span = Slots(pd.Timestamp("2016-08-28T23:00Z").timestamp(), 3600, 335 * 24)
    hindsight = Hindsight(load_settings(shared / "cases" / "year" / "vpp.yaml"), span)
    for start in span.starts:
        hindsight.advance(start)
        hindsight.forecast(Slots(start, 3600, 24))
    errors = pd.DataFrame(hindsight.errors).groupby("lead_h").mean()
    assert (errors.pv_kw < errors.yesterday_pv_kw).to_dict() == {0: True, 1: True, 6: True, 23: True}


@pytest.mark.parametrize(
    ("header", "rows", "note"),
    [
        ("issued,time,site,pv_kw,remarks", [(at(0), at(1), "a", 2, "x")], None),
        ("issued,time,site,pv_kw", [(at(0), at(1), "a", 2), (at(0), at(1), "B", 2)], "rows of 'B' are passed over"),
        ("issued,time,site,ghi_w_m2,temperature_f", [(at(0), at(1), "a", 2, 50)], "nothing is read from temperature_f"),
        ("issued,time,site,pv_kw", [(at(0), at(1), "a", -2)], "never above zero"),
        ("issued,time,site,pv_kw", [(at(9), at(1), "a", 2)], "issued after its time"),
    ],
)
def test_what_is_passed_over_or_can_hardly_be_meant_gets_a_note(tmp_path, header, rows, note):
    notes = [text for label, text in describe(configured(tmp_path, header, rows)) if text.startswith("recorded.csv:")]
    assert [note in each for each in notes] == [True] * (note is not None)


@pytest.mark.parametrize("place", ["lat,lon", "Lat,Lng", "latitude (-),longitude (-)"])
def test_a_place_with_short_names_is_not_taken_for_the_whole_fleet(tmp_path, place):
    recorded = configured(tmp_path, f"issued,time,{place},ghi_w_m2 (-)", [(at(0), at(1), 48.1, 11.6, 300)]).recorded
    assert recorded.forecasts.weather.of_site.tolist() == [-1, 0]
