"""Allowances, peak periods and inverters in the live records. Energy is bought at 0.30 and sold at 0.05."""

import json
from dataclasses import replace

import pytest
from pytest import approx

from tests.settlement.books import BATTERY, Books, at, site
from tests.support.build import settings, write_config
from tests.support.ledger import Run, flows_of
from vpp.config.versions import terms_of, with_sites_from
from vpp.series.slots import stamp
from vpp_drivers.messages import LoadReading, Reading

NIGHT = {"from": "22:00", "to": "06:00", "energy_kwh": 6, "price": 0.1}


def tariffs(**keys):
    return {"t": {"import_price": 0.3, "export_price": 0.05} | keys}


def between(books, first_hour, end_hour, *columns):
    books.settle(start=stamp(at(first_hour)), end=stamp(at(end_hour)))
    return books.cells(*columns)


@pytest.mark.parametrize("close", [True, False])
def test_a_window_over_the_end_of_a_month_is_granted_once(tmp_path, close):
    books = Books(tmp_path, tariffs=tariffs(import_allowance=NIGHT))
    books.record(-3, [1, 2, 2, 5])
    books.settle("2030-01", close=close)
    assert books.cells("bill", "import_allowance_kwh") == ("0.70", "4.000")
    assert "2030-01-31 4.00 of 6.00 kWh 4.00 of 6.00 kWh" in books.statement()
    books.settle("2030-02")
    assert books.cells("bill", "import_allowance_kwh", "adjustment") == ("1.10", "2.000", "0.00")
    assert "2030-01-31 2.00 of 2.00 kWh and 3.00 at the usual price" in books.statement()


def test_each_bill_uses_its_own_allowance_and_the_statement_shows_both(tmp_path):
    """The programme charges 4 kWh at night, so the home's own 5 kWh find only 2 left. Those 4 are sold with a bonus."""
    bonus = {"from": "07:00", "to": "09:00", "energy_kwh": 3, "price": 0.25}
    books = Books(tmp_path, tariffs=tariffs(import_allowance=NIGHT, export_allowance=bonus))
    books.record(4, [0, 5, 0, 0], [-4, 0, 0, 4])
    assert between(books, 4, 8, "import_cost", "export_credit", "outside_bill") == ("1.50", "0.80", "0.50")
    for words in (
        "Bought 1.50 9.00 kWh 0.50 5.00 kWh Of that, within your allowance 0.60 6.00 kWh 0.50 5.00 kWh Sold",
        "Of that, within your allowance -0.75 3.00 kWh 0.00 0.00 kWh Bill",
        "the first 6 kWh that you buy from 22:00 to 06:00 cost 0.1 a kWh.",
        "2030-01-31 6.00 of 6.00 kWh and 3.00 at the usual price 5.00 of 6.00 kWh Your",
        "the first 3 kWh that you sell from 07:00 to 09:00 earn 0.25 a kWh.",
        "2030-02-01 3.00 of 3.00 kWh and 1.00 at the usual price 0.00 of 3.00 kWh What",
    ):
        assert words in books.statement()
    assert between(books, 5, 8, "import_cost", "outside_import_cost") == ("1.10", "0.50")


@pytest.mark.parametrize(
    ("changed", "bill"),
    [({"energy_kwh": 5, "price": 0}, "1.30"), ({"energy_kwh": 3}, "1.60"), ({"from": "20:00"}, "1.20"), (None, "1.60")],
)
def test_a_changed_allowance_counts_what_has_flowed_in_its_window(tmp_path, changed, bill):
    books = Books(tmp_path, tariffs=tariffs(import_allowance=NIGHT))
    books.configure(at_hour=2, tariffs=tariffs(**{"import_allowance": NIGHT | changed} if changed else {}))
    books.record(1, [4, 4])
    assert between(books, 1, 3, "bill") == (bill,)
    assert "From 2030-02-01 02:00 UTC:" in books.statement()
    assert float(between(books, 2, 3, "bill")[0]) == approx(float(bill) - 0.4)


def test_the_peak_counts_in_the_periods_that_held_then(tmp_path):
    def peaked(start, end):
        return tariffs(peak_price_per_kw=1, peak_periods=[{"from": start, "to": end}])

    books = Books(tmp_path, tariffs=peaked("02:00", "05:00"))
    books.configure(at_hour=3, tariffs=peaked("04:00", "05:00"))
    books.record(1, [9, 3, 8, 4])
    assert [between(books, *hours, "peak_charge")[0] for hours in ((1, 5), (1, 3), (3, 5))] == ["4.00", "3.00", "1.00"]
    assert "Only your tariff's peak hours count: from 04:00 to 05:00." in books.statement()
    between(books, 1, 5, "bill")
    assert "Only your tariff's peak hours count. " in books.statement()


def test_the_statement_gives_each_months_peak_and_when_it_was_set(tmp_path):
    """The battery charges at 3 kW at 01:00, so February's peak is 5 kW then, and 4 kW an hour later outside."""
    books = Books(tmp_path, tariffs=tariffs(peak_price_per_kw=2))
    books.record(-2, [6, 6, 1, 2, 4, 1], [0, 0, 0, -3, 0, 0], soc=0)
    assert between(books, -2, 4, "peak_charge", "outside_peak_charge") == ("22.00", "20.00")
    for words in (
        "Peak charge 22.00 20.00",
        "The peak charge is 2 USD a kW, on the most that you drew in the month as a mean over 1h.",
        "Peak in January 2030 6.00 kW set on 2030-01-31 at 22:00 UTC 6.00 kW set on 2030-01-31 at 22:00 UTC",
        "Peak in February 2030 5.00 kW set on 2030-02-01 at 01:00 UTC 4.00 kW set on 2030-02-01 at 02:00 UTC Bill",
    ):
        assert words in books.statement()
    assert between(books, 2, 4, "peak_charge", "outside_peak_charge") == ("0.00", "4.00")
    assert (
        "5.00 kW set before this statement 4.00 kW set on 2030-02-01 at 02:00 UTC "
        "Of that, reached earlier and not charged here 5.00 kW 2.00 kW"
    ) in books.statement()


def test_a_window_that_shuts_and_opens_again_is_available_once(tmp_path):
    books = Books(tmp_path, tariffs=tariffs(import_allowance=NIGHT))
    books.configure(at_hour=2, tariffs=tariffs())
    books.configure(at_hour=3, tariffs=tariffs(import_allowance=NIGHT))
    books.record(1, [1, 1, 1])
    between(books, 1, 4, "bill")
    assert "2030-01-31 2.00 of 6.00 kWh" in books.statement()


def test_a_feed_in_price_lapses_while_spot_is_negative(tmp_path):
    spot = {"default": 0.1, "periods": [{"from": "02:00", "to": "03:00", "price": -0.2}]}
    books = Books(tmp_path, tariffs=tariffs(export_price={"wholesale": spot, "when_negative": 0}))
    books.configure(at_hour=5, tariffs=tariffs())
    books.record(1, [-2, -3], soc=1)
    assert between(books, 1, 3, "export_credit") == ("0.20",)


def test_a_version_holds_every_term_and_a_plain_site_keeps_its_text(tmp_path):
    taper = [{"above_soc": 0.8, "max_charge_kw": 2}]
    terms = {"inverter_limit_kw": 5, "inverter_input_limit_kw": 2, "inverter_pv_share": 0.5, "export_limit_kw": 1}
    terms |= {"curtails_at_export_limit": True, "export_only_solar": True}
    real = site("a", batteries=[BATTERY | {"charge_taper": taper, "standby_kw": 0.03, "running_loss_kw": 0.1}], **terms)
    before = terms_of(settings(tmp_path, sites=[real, site("b")]))
    assert before["site", "b"] == (
        '{"batteries": [{"aging": [[0.0, 0.02]], "capacity_kwh": 10.0, "charge_efficiency": 1.0, '
        '"discharge_efficiency": 1.0, "max_charge_kw": 10.0, "max_discharge_kw": 10.0, "max_soc": 1.0, '
        '"min_soc": 0.0}], "export_limit_kw": null, "feeder": null, '
        '"markets": ["regulation", "reserve", "energy", "balancing"], "pv_curtailable": false, "tariff": "flat"}'
    )
    swapped = settings(tmp_path, sites=[site("a"), real | {"id": "b"}]).portfolio.fleet
    fleet = with_sites_from(swapped, {row: json.loads(before["site", name]) for row, name in enumerate("ab")})
    assert {key: getattr(fleet.sites, key)[0] for key in terms} == terms
    assert fleet.sites.limited.tolist() == fleet.batteries.tapers.tolist() == [True, False]
    batteries = fleet.batteries
    assert (batteries.standby_kw.tolist(), batteries.running_loss_kw.tolist()) == ([0.03, 0], [0.1, 0])
    assert (batteries.taper_soc[0, 0], batteries.taper_kw[0, 0]) == (0.8, 2)


def test_the_ledger_keeps_the_pv_of_a_hybrid_inverter_and_the_load_that_may_not_use_the_battery(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "tests.support.ledger.Reading", lambda *given, **named: replace(Reading(*given, **named), pv_kw=3)
    )
    car = {"id": "car", "max_kw": 4, "energy_kwh": 20, "from": "00:00", "to": "08:00", "may_use_battery": False}
    sites = [site("a", inverter_limit_kw=5, loads=[car]), site("b")]
    config = write_config(tmp_path, sites=sites)
    with Run(config) as run:
        for seconds in range(0, 7201, 60):
            if seconds == 3600:
                run.tell_loads(1)
            run.read(seconds, loads=(LoadReading("car", 4 if seconds < 3660 else 1),))
    flows = flows_of(config, 0, 2)
    assert flows.pv_kwh.ravel() == approx([3, 3, 0, 0])
    assert flows.unbacked_kwh.ravel() == approx([4, 4, 0, 0], abs=0.06)
