"""The whole service's ledger, settled, against money that is worked out by hand.

Energy is worth 1.20 a kWh on the wholesale market, and a kWh of it pays the household 20 %, or 0.24, for usage. The
batteries are lossless, and age by 0.02 a kWh. Unless a test says otherwise, no home has a load, and a battery that an
operator holds at 4.8 kW sells 0.08 kWh a minute.
"""

from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from tests.scenarios.conftest import BATTERY, START
from tests.support.cues import opt_out
from vpp.series.slots import Slots
from vpp.settlement.period import settle_period
from vpp.settlement.records import LiveRecords
from vpp.storage.ledger import LedgerReader

BEGINS = datetime.fromisoformat(START).timestamp()
LOSSLESS = BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1}
NO_LOAD = {"at": "0s", "load_kw": 0}
CENTS = 0.015


def configure(files, name="vpp.yaml", **keys):
    sites = [files.site(name, batteries=[LOSSLESS]) for name in ("steady", "other")]
    usual = {"sites": sites, "markets": {"energy": {"price": 1200}}, "settlement": {"contract": "repay"}}
    return files.configure(name, **usual | keys)


def held_at(site, kw, at="0s", until="1h"):
    return {"at": at, "post": f"/api/sites/{site}/override", "body": {"battery_kw": kw, "until": until}}


SELLING = [NO_LOAD, held_at("steady", 4.8), held_at("other", 4.8)]
LOST = {"at": "9min", "site": "other", "messages": "lost", "for": "4min"}


class Books:
    """A run's settlement from one minute to another, as it stands three minutes later."""

    def __init__(self, files, steps, first=5, last=25):
        duration_s = 60 * (last + 3)

        def look(service):
            if service.clock() >= BEGINS + duration_s - 3:
                self._read(service, Slots(BEGINS + 60 * first, 300, (last - first) // 5))

        files.watch(steps, f"{duration_s}s", look)

    def _read(self, service, slots):
        with service.store.snapshot() as db:
            records = LiveRecords(LedgerReader(db), service.settings.portfolio)
            self.flows = records.excerpt(service.step.fleet, slots).flows
            settlement, _ = settle_period(service.settings, records, None, slots.start, slots.end)
        self.paid, self.figures = settlement.participants, settlement.figures()

    def money(self, name):
        return (getattr(self.paid, name) / 100).tolist()


@pytest.mark.parametrize(
    "mishap",
    [
        [LOST | {"topic": "telemetry"}, LOST | {"topic": "command"}],
        [{"at": "9min", "site": "other", "fault": "silence", "for": "3min"}],
        [{"at": "9min", "service": "hand-over", "for": "4min"}],
        [{"at": "11min", "service": "kill", "for": "2min"}],
        [
            {"at": "9min", "site": "other", "fault": "silence", "for": "4min"},
            {"at": "14min", "service": "reload", "config": "reversed.yaml"},
        ],
    ],
    ids=["messages", "silence", "hand-over", "kill", "reload"],
)
def test_a_link_that_is_down_across_intervals_costs_nothing(files, mishap):
    """Each sells 1.6 kWh, for 1.92. It is paid 0.38 for usage and 0.03 for aging, and 0.48 for the charge less the
    export credit of 0.08."""
    configure(files)
    configure(files, "reversed.yaml", sites=[files.site(name, batteries=[LOSSLESS]) for name in ("other", "steady")])
    books = Books(files, [*SELLING, *mishap])
    assert books.flows.battery_kwh == approx(np.full((2, 4), 0.4), abs=0.01)
    assert books.figures["revenue_energy"] == approx(3.84, abs=0.03)
    assert books.money("extra_aging") == [0.03, 0.03]
    assert books.money("payout") == approx([0.38 + 0.03 + 0.48 - 0.08] * 2, abs=CENTS)


def test_a_home_that_opts_out_keeps_its_car_off_the_battery_as_its_outside_battery_does(files):
    """For 20 minutes the battery covers the house's 1.2 kW and the grid the car's 3 kW, in the programme or not."""
    car = {"id": "car", "max_kw": 3, "energy_kwh": 3, "from": "16:00", "to": "17:00", "may_use_battery": False}
    files.configure(sites=[files.site("home", batteries=[LOSSLESS], loads=[car])], settlement={"contract": "repay"})
    books = Books(files, [{"at": "0s", "load_kw": 1.2}, opt_out("12min", "home")])
    assert books.flows.battery_kwh == approx(np.full((1, 4), 0.1), abs=0.005)
    assert (books.paid.inside.imported_kwh, books.paid.outside.imported_kwh) == approx((1, 1), abs=0.01)


def test_a_power_cut_sells_nothing(files):
    """It sells for 11 of the 20 minutes, which is 0.88 kWh. In the cut it carries 3 kW, as it would outside."""
    configure(files)
    books = Books(files, [*SELLING, {"at": "8min", "site": "other", "on_grid": False, "load_kw": 3, "for": "9min"}])
    assert books.flows.own_share[1] == approx([0.4, 1, 0.4, 0], abs=0.03)
    assert books.flows.own_battery_kwh[1] == approx([0.1, 0.25, 0.1, 0], abs=0.01)
    assert books.paid.service.used_kwh == approx([1.6, 0.88], abs=0.015)
    assert books.figures["revenue_energy"] == approx(1.2 * (1.6 + 0.88), abs=0.02)
    assert books.money("payout")[1] == approx(0.88 * (0.24 + 0.02 + 0.3 - 0.05), abs=CENTS)


@pytest.mark.parametrize(
    ("step", "steady_kwh"),
    [
        ({"post": "/api/sites/other/opt-out", "body": {"until": "1h"}}, 1.6),
        ({"post": "/api/actions/release"}, 0.6),
    ],
    ids=["opt-out", "release"],
)
def test_service_that_ends_in_mid_interval_is_paid_until_then(files, step, steady_kwh):
    """It sells for 7.5 minutes, which is 0.6 kWh. Then its battery covers a load of 3 kW, as it would outside."""
    configure(files)
    books = Books(files, [*SELLING, {"at": "750s", **step}, {"at": "756s", "site": "other", "load_kw": 3}])
    assert books.flows.own_share[1] == approx([0, 0.5, 1, 1], abs=0.01)
    assert books.paid.service.used_kwh == approx([steady_kwh, 0.6], abs=0.005)
    assert books.figures["revenue_energy"] == approx(1.2 * (steady_kwh + 0.6), abs=CENTS)
    assert books.money("payout")[1] == approx(0.6 * (0.24 + 0.02 + 0.3 - 0.05), abs=CENTS)


def test_a_stop_releases_the_sites_until_the_next_start(files):
    configure(files)
    books = Books(files, [*SELLING, {"at": "750s", "service": "stop", "for": "450s"}])
    assert books.flows.own_share[0] == approx([0, 0.5, 1, 0], abs=0.03)
    assert books.flows.battery_kwh[0] == approx([0.4, 0.2, 0, 0.4], abs=0.015)
    assert books.paid.service.used_kwh == approx([1, 1], abs=0.015)


def test_shadow_mode_earns_and_costs_nothing(files):
    """The batteries give only 1 kW to a load of 3 kW, which would be the aggregator's fault if they were in service."""
    configure(files, shadow=True)
    books = Books(files, [{"at": "0s", "load_kw": 3, "available_kw": 1}])
    assert books.paid.inside.total.tolist() == [20, 20]
    assert books.flows.own_share.min() == 1
    assert set(books.figures.values()) == {0}


CAR = {"id": "car", "energy_kwh": 1.2, "max_kw": 7.2, "from": "16:05", "to": "16:25"}


def with_a_car(files, **keys):
    """The battery is at its floor and may not charge. Energy costs 0.10 until 16:15, and then 0.50."""
    site = files.site("home", batteries=[LOSSLESS | {"min_soc": 0.8, "max_charge_kw": 0.001}], loads=[CAR])
    price = {"default": 0.5, "periods": [{"from": "16:00", "to": "16:15", "price": 0.1}]}
    event = {"from": "2030-06-03T16:05Z", "to": "2030-06-03T16:15Z", "limit_kw": 0, "price": 1000}
    tariffs = {"flat": {"import_price": price, "export_price": 0}}
    configure(files, sites=[site], tariffs=tariffs, markets={"events": {"peak": event}}, **keys)


@pytest.mark.parametrize(
    "steps",
    [[], [{"at": "12min", "service": "reload"}], [{"at": "12min", "service": "hand-over", "for": "10s"}]],
    ids=["plain", "reload", "restart"],
)
def test_a_car_that_a_paid_event_moves_earns_and_its_household_is_repaid(files, steps):
    """1.2 kWh leave the event, at 1.00 each, and cost the household 0.40 more each."""
    with_a_car(files)
    books = Books(files, [NO_LOAD, *steps])
    assert books.flows.shifted_kwh[0] == approx([-0.6, -0.6, 0.6, 0.6], abs=0.02)
    assert books.flows.shifted_kwh.sum() == approx(0, abs=1e-6)
    assert books.figures["revenue_events"] == approx(1.2, abs=0.025)
    assert books.money("payout") == approx([0.48], abs=CENTS)


def test_the_car_of_a_home_that_opted_out_is_not_moved(files):
    with_a_car(files)
    books = Books(files, [NO_LOAD, {"at": "1min", "post": "/api/sites/home/opt-out", "body": {"until": "1h"}}])
    assert books.flows.imported_kwh[0] == approx([0.6, 0.6, 0, 0], abs=0.01)
    assert not books.flows.shifted_kwh.any()
    assert set(books.figures.values()) == {0}


RESERVE = {"price": 3000, "block": "5min", "gate_closure": "1min", "backing": "5min"}


def test_a_band_earns_its_household_the_market_share(files):
    """Bands of 5 kW and 2 kW earn 3.00 a kW and hour for 20 minutes: 5.00 and 2.00. A quarter is passed on."""
    batteries = {"large": LOSSLESS, "small": LOSSLESS | {"max_discharge_kw": 2}}
    sites = [files.site(name, batteries=[each], may_charge_from_grid=False) for name, each in batteries.items()]
    configure(files, sites=sites, markets={"reserve": RESERVE}, settlement={"market_share": 0.25})
    books = Books(files, [NO_LOAD])
    assert books.figures["revenue_reserve"] == approx(7, abs=0.05)
    assert books.flows.held_kwh["reserve"].sum(axis=1) == approx([5 / 3, 2 / 3], abs=0.02)
    assert books.money("market_share") == approx([1.25, 0.5], abs=CENTS)


def test_an_activated_bid_is_held_by_the_sites_that_give_it_and_is_not_sold_again(files):
    """The bid of 4 kW gives a third of a kWh in each interval. Only one home takes part in balancing."""
    bids = {
        "price": 2000,
        "spot_price": 50,
        "threshold": 100,
        "block": "5min",
        "gate_closure": "1min",
        "max_offer_kw": 4,
    }
    sites = [files.site("bidding", batteries=[LOSSLESS]), files.site("other", batteries=[LOSSLESS], markets=[])]
    configure(files, sites=sites, markets={"balancing": bids, "energy": {"price": 50}})
    books = Books(files, [NO_LOAD], last=15)
    assert books.flows.held_kwh["balancing"] == approx(np.array([[1 / 3, 1 / 3], [0, 0]]), abs=0.01)
    assert books.figures["revenue_balancing"] == approx(4 / 3, abs=0.04)
    assert books.figures["revenue_energy"] == 0
