"""Each term has a case worked by hand for both solvers, and a closed loop.

Batteries hold 10 kWh and move 5 kW. Aging costs 0.02 a kWh, and energy 0.30 to import and 0.05 to export.
"""

from functools import partial

import numpy as np
import pytest

from tests.support.build import BATTERY, MONDAY, solved
from tests.support.loop import configured_homes, looped, wandering_signal
from vpp.backtest.results import summarise
from vpp.series.slots import stamp
from vpp.trading.offers import balancing_bids, capacity_offers

approx = partial(pytest.approx, abs=0.01)
LOSSLESS = BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0}


@pytest.fixture(params=["milp", "sweep"])
def planned(request, tmp_path):
    def plan(hours, site=None, battery=None, terminal=0.15, **keys):
        site = {"batteries": [LOSSLESS | (battery or {})]} | (site or {})
        planning = {"interval": "1h", "horizon": f"{hours}h", "terminal_value_per_kwh": terminal}
        plan.settings = configured_homes(tmp_path, hours, site=site, planning=planning, **keys)
        return solved(plan.settings.problem_at(MONDAY), solver=request.param)

    return plan


@pytest.fixture
def loop(tmp_path):
    def run(hours, site=None, battery=None, **keys):
        configured, record = looped(
            tmp_path, hours, site={"batteries": [LOSSLESS | (battery or {})]} | (site or {}), **keys
        )
        return record, summarise(record, configured), record.battery_kw.sum(axis=0).reshape(hours, -1).mean(axis=1)

    return run


def by_hour(*prices):
    periods = [{"from": f"{h:02}:00", "to": f"{h + 1:02}:00", "price": price} for h, price in enumerate(prices)]
    return {"default": prices[-1], "periods": periods}


def tariff(**keys):
    return {"t": {"import_price": 0.3, "export_price": 0.05} | keys}


def test_wholesale_energy_is_traded_beyond_self_consumption(planned):
    plan = planned(2, load=1, markets={"energy": {"price": by_hour(0, 500)}})
    # All five kWh go in the second hour, where the baseline would have given one.
    assert plan.schedule.battery_kw[0] == approx([0, 5])
    assert plan.outcome.costs.revenue["energy"] == approx(0.5 * 4)


def test_wholesale_energy_in_the_loop(loop):
    _, summary, power_kw = loop(2, markets={"energy": {"price": by_hour(0, 500, 0)}})
    assert (power_kw[1], summary["energy_revenue"]) == approx((5, 2))


@pytest.mark.parametrize(("spot", "price"), [(200, 0.25), (10, 0.17)])
def test_a_balancing_bid_is_over_spot_never_below_cost_and_leaves_pv_first(planned, spot, price):
    markets = {"balancing": {"spot_price": spot, "threshold": 50}}
    plan = planned(3, load=0, pv=[0, 2, 0], site={"export_limit_kw": 4}, markets=markets)
    bids = [
        (bid.start - MONDAY, bid.offer_kw, bid.price)
        for bid in balancing_bids(plan, planned.settings.portfolio, MONDAY)
    ]
    assert bids == [approx((0, 4, price)), approx((7200, 4, price))]


def test_a_balancing_bid_is_activated_by_its_price_and_delivered(loop):
    market = {"spot_price": 200, "threshold": 50, "price": by_hour(0, 900, 100), "max_offer_kw": 2}
    _, summary, power_kw = loop(3, battery={"initial_soc": 0.9}, markets={"balancing": market})
    assert power_kw == approx([1, 3, 1])
    assert (summary["balancing_revenue"], summary["shortfalls"]) == (approx(1.8), [])


@pytest.mark.parametrize(("so_far_kw", "peak_kw", "charge"), [(0, 3, 30), (4, 4, 0)])
def test_a_peak_is_shaved_to_what_the_energy_allows_or_the_month_has_reached(planned, so_far_kw, peak_kw, charge):
    site = {"peak_so_far_kw": so_far_kw}
    plan = planned(
        2, load=[1, 6], battery={"initial_soc": 0.1}, terminal=0.3, site=site, tariffs=tariff(peak_price_per_kw=10)
    )
    assert plan.outcome.grid_kw.max() == approx(peak_kw, abs=0.02)
    assert plan.outcome.costs.peak_charges == approx(charge, abs=0.2)


def test_a_peak_that_nobody_forecast_is_held_in_the_loop(loop):
    options = {
        "site": {"peak_so_far_kw": 2},
        "planning": {"terminal_value_per_kwh": 0.3},
        "tariffs": tariff(peak_price_per_kw=10),
    }
    _, summary, power_kw = loop(3, load=[1, 1, 4], usual_load=1, battery={"initial_soc": 0.9}, **options)
    assert (power_kw[2], summary["peak_charges"]) == approx((2, 0))


@pytest.mark.parametrize("limit", [{"limit_kw": 1}, {"reduction_kw": 3}, {"reduction_kw": 3, "feeder": "north"}])
def test_an_event_is_met_and_paid(planned, limit):
    event = {"from": stamp(MONDAY + 3600), "to": stamp(MONDAY + 7200), "price": 400} | limit
    grid = {"site": {"feeder": "north"}, "feeders": {"north": {}}} if "feeder" in limit else {}
    plan = planned(2, sites=2, load=2, terminal=0.3, markets={"events": {"cold": event}}, **grid)
    assert plan.outcome.grid_kw.sum(axis=0) == approx([4, 1])
    assert (plan.outcome.costs.revenue["event"], plan.outcome.shortfalls) == (approx(1.2), ())


def test_an_event_that_cannot_be_met_is_named(planned):
    event = {"from": stamp(MONDAY), "to": stamp(MONDAY + 3600), "reduction_kw": 8}
    (short,) = planned(1, load=9, markets={"events": {"cold": event}}).outcome.shortfalls
    assert (short.kind, short.name, short.peak_kw) == ("event", "cold", approx(3))


def test_an_event_is_held_on_a_load_that_nobody_forecast(loop):
    markets = {
        "events": {"cold": {"from": stamp(MONDAY + 3600), "to": stamp(MONDAY + 7200), "limit_kw": 1, "price": 400}}
    }
    _, summary, power_kw = loop(
        2, sites=2, load=[1, 4], usual_load=1, planning={"terminal_value_per_kwh": 0.3}, markets=markets
    )
    assert (power_kw[1], summary["event_revenue"], summary["shortfalls"]) == (approx(7), approx(2.8), [])


def test_an_offer_is_rounded_down_to_its_step_and_carries_its_cost(planned):
    plan = planned(
        1,
        load=0,
        markets={
            "regulation": {"capacity_price": 50, "wear_cost_per_mw_h": 6, "offer_step_kw": 2, "max_offer_kw": 4.5}
        },
    )
    (offer,) = capacity_offers(plan)
    assert (offer.offer_kw, plan.band_kw("regulation").sum(), 1000 * offer.price) == pytest.approx((4, 4, 6), abs=0.5)
    assert offer.offer_kw == 4


def test_offers_are_in_steps_in_the_loop(loop):
    record, *_ = loop(2, load=0, markets={"reserve": {"price": 50, "offer_step_kw": 2}})
    assert [offer.award_kw for offer in record.offers] == [4]


PERMISSIONS = [({}, [-5, 5]), ({"may_charge_from_grid": False}, [-1, 1]), ({"may_export_from_battery": False}, [-2, 2])]
SWING = {"load": [0, 2], "pv": [1, 0], "battery": {"initial_soc": 0}}


@pytest.mark.parametrize(("site", "power_kw"), PERMISSIONS)
def test_permissions_bound_the_plan(planned, site, power_kw):
    plan = planned(
        2, site=site, terminal=0, tariffs=tariff(import_price=by_hour(0.1, 0.6), export_price=by_hour(0, 0.5)), **SWING
    )
    assert plan.schedule.battery_kw[0] == approx(power_kw)


@pytest.mark.parametrize(("site", "power_kw"), PERMISSIONS)
def test_permissions_hold_in_the_loop(loop, site, power_kw):
    planning = {"interval": "1h", "horizon": "2h", "terminal_value_per_kwh": 0}
    prices = tariff(import_price=by_hour(0.1, 0.6, 0.1), export_price=by_hour(0, 0.5, 0))
    assert loop(2, site=site, planning=planning, tariffs=prices, **SWING)[2] == approx(power_kw)


def test_a_site_holds_no_band_of_a_market_that_it_is_not_enrolled_in(planned, loop):
    markets = {"regulation": {"capacity_price": 500}, "reserve": {"price": 50}}
    offer_kw = planned(1, load=0, site={"markets": ["reserve"]}, markets=markets).schedule.offer_kw
    assert (offer_kw["regulation"][0], offer_kw["reserve"][0]) == approx((0, 5))
    assert {offer.market for offer in loop(2, load=0, site={"markets": ["reserve"]}, markets=markets)[0].offers} == {
        "reserve"
    }


@pytest.mark.parametrize(
    ("netting", "price", "offer_kw", "wear"),
    [("interval", 60, 5, 0), ("instant", 60, 0, 0), ("instant", 70, 5, 0.3125)],
)
def test_with_instant_netting_capacity_pays_the_spread(planned, netting, price, offer_kw, wear):
    """A mean signal of 0.5 buys 0.25 kWh and sells 0.25 for each kW and hour, 0.25 apart: 62.5 a MW and hour."""
    plan = planned(
        1,
        load=0,
        tariffs=tariff(netting=netting),
        markets={"regulation": {"capacity_price": price, "wear_cost_per_mw_h": 0}},
    )
    assert (plan.schedule.offer_kw["regulation"][0], plan.outcome.costs.regulation_wear) == approx((offer_kw, wear))


def test_a_backtest_bills_every_flow_under_instant_netting(loop, tmp_path):
    markets = {"regulation": {"capacity_price": 500, "signal": wandering_signal(tmp_path)}}
    record, summary, _ = loop(2, load=0, tariffs=tariff(netting="instant"), markets=markets)
    flows_kwh = -record.delivered_kw[:, 0] * 2 / 3600
    assert summary["bills"] == approx(np.where(flows_kwh > 0, 0.3, 0.05) @ flows_kwh)
    assert summary["bills"] > 0.15
