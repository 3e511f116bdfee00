"""Plans worked out by hand, for both solvers. Batteries hold 10 kWh and move 5 kW, by default without loss."""

from functools import partial

import numpy as np
import pytest

from tests.support import build
from tests.support.build import problem, product
from vpp.model.aging import Segment

approx = partial(pytest.approx, abs=1e-3)


@pytest.fixture(params=["milp", "sweep"])
def solved(request):
    return partial(build.solved, solver=request.param)


def power(plan):
    return plan.schedule.battery_kw.sum(axis=0).tolist()


def test_it_buys_cheap_to_cover_a_dear_load_and_pays_for_both_losses(solved):
    plan = solved(problem([0.1, 0.5], load=[0, 3.6], soc=0, charge_efficiency=0.9, discharge_efficiency=0.8))
    assert power(plan) == approx([-5, 3.6])
    assert plan.outcome.costs.total == approx(0.5)
    assert plan.outcome.costs.idle == approx(1.8)


def test_aging_holds_power_to_the_rate_that_pays(solved):
    aging = (Segment(0.2, 0.01), Segment(np.inf, 0.2))
    plan = solved(problem([0.1, 0.3], load=[0, 5], soc=0, aging=aging))
    assert power(plan) == approx([-2, 2])
    assert plan.outcome.costs.aging == approx(0.04)


def test_the_worth_of_a_stored_kwh_is_the_import_that_it_displaces(solved):
    plan = solved(problem([0.3, 0.3], load=4, soc=0.2, discharge_efficiency=0.9))
    assert plan.solution.worth_per_kwh[0, 0] == approx(0.27, abs=1e-4)


def test_a_full_battery_does_not_burn_energy_when_paid_to_import(solved):
    plan = solved(problem([-1.0], sell=-1, soc=1, charge_efficiency=0.8, discharge_efficiency=0.8))
    assert power(plan) == approx([0])
    assert plan.outcome.costs.total == approx(0)


def test_export_paid_above_import_is_earned_only_through_the_battery(solved):
    plan = solved(problem([0.1, 0.1], sell=0.3, soc=0))
    assert power(plan) == approx([-5, 5])
    assert plan.outcome.costs.total == approx(-1)


def test_pv_is_curtailed_when_export_costs_money_and_not_when_it_is_merely_unpaid(solved):
    plan = solved(problem([0.2, 0.2], sell=[0, -0.1], pv=3, soc=1, terminal=0.15, pv_curtailable=True))
    assert plan.schedule.curtailed_kw[0] == approx([0, 3], abs=1e-5)


@pytest.mark.parametrize(("soc", "offer_kw"), [(0.5, 5), (0.1, 2), (0.95, 1)])
def test_regulation_is_backed_by_energy_and_by_room(solved, soc, offer_kw):
    plan = solved(problem([9.0], sell=-9, soc=soc, products=[product("regulation", [0.05], wear=0.01)]))
    assert plan.schedule.offer_kw["regulation"] == approx([offer_kw])
    assert plan.outcome.costs.total == approx(-0.04 * offer_kw)


def test_reserve_never_counts_on_the_backup_floor(solved):
    plan = solved(problem([9.0], soc=0.4, min_soc=0.3, terminal=0.1, products=[product("reserve", [0.05])]))
    assert plan.schedule.offer_kw["reserve"] == approx([2])


@pytest.mark.parametrize(("site", "offer_kw"), [((0,), 0), ((0, 1), 9)])
def test_an_offer_is_zero_or_between_its_bounds(solved, site, offer_kw):
    regulation = product("regulation", [0.05], len(site), min_offer_kw=8, max_offer_kw=9)
    plan = solved(problem([9.0], sell=-9, site=site, products=[regulation]))
    assert plan.schedule.offer_kw["regulation"] == approx([offer_kw])
    assert plan.band_kw("regulation").sum() == approx(offer_kw)


def test_an_offer_fits_the_tightest_slot_of_its_block(solved):
    regulation = product("regulation", [0.01, 0.01], slots_a_block=2)
    plan = solved(
        problem(
            [0.2, 0.2], load=[0, 4], terminal=0.2, aging=(Segment(np.inf, 1),), import_limit_kw=6, products=[regulation]
        )
    )
    assert plan.schedule.offer_kw["regulation"] == approx([2])
    assert plan.band_kw("regulation")[0] == approx([2, 2])


def test_a_hybrid_inverter_shares_its_rating_with_pv(solved):
    plan = solved(problem([0.5], sell=0.4, pv=4, inverter_limit_kw=6))
    assert power(plan) == approx([2])


def test_a_feeder_limit_is_shared_between_its_sites(solved):
    plan = solved(problem([0.1], soc=0, load=1, terminal=0.3, site=(0, 1), feeders=[(6, 99)]))
    assert power(plan) == approx([-4])
    assert not plan.outcome.shortfalls


def test_a_feeder_that_cannot_be_met_is_eased_and_named(solved):
    plan = solved(problem([0.1], load=9, soc=0.2, terminal=5, feeders=[(4, 99)]))
    (short,) = plan.outcome.shortfalls
    assert (short.kind, short.name, short.limit, short.peak_kw) == ("feeder", "feeder-0", "import_limit_kw", approx(3))


def test_no_profit_buys_a_breach_of_a_limit(solved):
    huge = product("regulation", [1e3], min_offer_kw=4)
    plan = solved(problem([0.1], max_charge_kw=9, import_limit_kw=3.99, export_limit_kw=3.99, products=[huge]))
    assert plan.schedule.offer_kw["regulation"] == approx([0])
    assert not plan.outcome.shortfalls


def test_a_commitment_comes_before_profit_and_its_shortfall_is_named(solved):
    plan = solved(problem([0.5], sell=0.4, products=[product("regulation", [0.0], committed=8)]))
    assert plan.schedule.offer_kw["regulation"] == approx([5])
    assert [(s.kind, s.name, s.peak_kw) for s in plan.outcome.shortfalls] == [("market", "regulation", approx(3))]


def test_below_its_floor_a_battery_returns_at_once_whatever_the_price_and_holds_no_band(solved):
    reserve = product("reserve", [0.2] * 4, backing_h=0)
    plan = solved(problem([5, 5, 0.1, 0.1], load=1, soc=0.1, min_soc=0.5, max_charge_kw=2, products=[reserve]))
    assert power(plan)[:2] == approx([-2, -2])
    assert plan.band_kw("reserve")[0, :2] == approx([0, 0])
    assert plan.band_kw("reserve")[0, 2] > 0


def test_the_way_back_to_the_floor_keeps_the_import_limit(solved):
    plan = solved(problem([0.3] * 3, load=[4, 3, 0], soc=0, min_soc=0.3, import_limit_kw=4))
    assert power(plan) == approx([0, -1, -2])
    assert not plan.outcome.shortfalls


def test_above_its_ceiling_a_battery_does_not_charge_even_when_paid_to(solved):
    plan = solved(problem([-1, 0.3], sell=-1, load=[0, 2], soc=0.9, max_soc=0.8))
    assert plan.soc[0] == approx([0.9, 0.9, 0.7])


def test_a_milp_that_gets_no_time_says_so_and_rests():
    plan = build.solved(problem([0.1, 0.5], load=2, soc=0.05, min_soc=0.1), time_limit_s=1e-9)
    assert (plan.solution.status, plan.gap) == ("time_limit", None)
    assert power(plan) == approx([-0.5, 0])


def test_calendar_aging_is_reported_and_is_no_part_of_the_cost(solved):
    costs = solved(problem([0.1, 0.1], soc=0, calendar_cost_per_year=8766)).outcome.costs
    assert (costs.calendar_aging, costs.total) == approx((2, 0))
