"""Bands and margins under a forecast's quantiles."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.support.build import problem, product, solved
from vpp.control.bands import planned_band_kw
from vpp.model.aging import Segment
from vpp.planning.problem import Uncertainty
from vpp.trading.offers import capacity_offers

STEPS = np.arange(-3, 4)


def unsure(given_problem, step_kw, confidence=0.9):
    """`step_kw` lies between two quantiles, once the hedge has widened them."""
    spread_kw = np.broadcast_to(np.multiply.outer(step_kw, STEPS / 1.5), (*given_problem.load_kw.shape, 7))
    return solved(replace(given_problem, uncertainty=Uncertainty(spread_kw.astype(np.float32), confidence)))


def band(plan):
    return tuple(kw[0] for kw in planned_band_kw(plan.problem.fleet, plan, 0))


@pytest.mark.parametrize(("cheap", "charge_kwh"), [(0.1, 4.5), (0.25, 3), (0.4, 1.5)])
def test_it_charges_as_a_newsvendor_would(cheap, charge_kwh):
    """Load is 0.75 to 5.25 kWh, at 0.5. The last kWh is bought if it is needed with a chance of `cheap / 0.5`."""
    plan = unsure(problem([cheap, 0.5], load=[0, 3], soc=0, capacity_kwh=7.75), step_kw=[0, 0.75])
    assert (band(plan)[1], plan.schedule.battery_kw[0, 0]) == approx((-charge_kwh, -3), abs=1e-3)


def test_it_keeps_energy_for_a_dear_hour_that_the_mean_forecast_does_not_need_it_for():
    given_problem = problem([0.2, 0.6], load=[4, 1], soc=0.3, capacity_kwh=7.75)
    assert band(solved(given_problem))[1] == approx(5)
    assert band(unsure(given_problem, step_kw=[0, 1]))[1] == approx(0.325, abs=1e-3)


def test_it_keeps_energy_for_an_import_limit_that_a_high_load_would_break():
    plan = unsure(problem([0.2, 0.2], load=[4, 3], soc=0.2, capacity_kwh=7.75, import_limit_kw=5.0), step_kw=[0, 1])
    assert band(plan)[1] == approx(1.55 - 1, abs=1e-3)


def test_it_stops_at_the_aging_segment_that_does_not_pay():
    aging = (Segment(0.2, 0.02), Segment(np.inf, 0.15))
    assert band(unsure(problem([0.3, 0.2], load=1, terminal=0.2, aging=aging), step_kw=[0, 0.1]))[1] == approx(2)


def hedgeable_problem(seed):
    """Each battery is alone at its site and export pays less than import. Any other keeps the plan's own band."""
    rng = np.random.default_rng(seed)
    buy = rng.uniform(0.05, 0.5, 8)
    return problem(
        buy,
        sell=buy * rng.uniform(0, 1, 8),
        load=rng.uniform(0, 6, (3, 8)),
        pv=rng.uniform(0, 6, (3, 8)),
        soc=rng.uniform(0, 1, 3),
        terminal=rng.uniform(0, 0.5),
        products=[product("regulation", rng.uniform(0, 0.1, 8) * rng.integers(2), 3)],
        site=range(3),
        max_charge_kw=rng.uniform(1, 5, 3),
        max_discharge_kw=rng.uniform(1, 5, 3),
        import_limit_kw=rng.uniform(3, 12, 3),
        charge_efficiency=0.95,
        aging=(Segment(0.2, 0.01), Segment(np.inf, 0.04)),
    )


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_hedged_band_is_in_order_and_within_the_ratings(seed):
    """A battery that was not hedged has NaN, which fails every comparison."""
    plan = unsure(hedgeable_problem(seed), step_kw=0.4)
    low_kw, high_kw = plan.first_bands_kw.T
    batteries = plan.problem.fleet.batteries
    assert (-batteries.max_charge_kw - 1e-4 <= low_kw).all()
    assert (low_kw <= high_kw).all()
    assert (high_kw <= batteries.max_discharge_kw + 1e-4).all()


def offered_kw(step_kw, confidence=0.9, **site):
    plan = unsure(
        problem([0.2], load=3, soc=1, terminal=0.2, products=[product("reserve", [0.05])], **site), step_kw, confidence
    )
    return next(capacity_offers(plan)).offer_kw


def test_an_offer_that_no_limit_ties_to_the_load_keeps_no_margin():
    assert offered_kw(1.5) == offered_kw(0) > 4.9


def test_an_offer_that_depends_on_the_load_keeps_a_margin_that_grows_with_the_error_and_the_confidence():
    """It may not export, so its reserve is its load: 3 kW, less 3, 2 or 1 kW in three of seven cases."""
    lost_kw = np.maximum(-STEPS, 0)
    assert offered_kw(0, may_export_from_battery=False) == approx(3)
    assert offered_kw(1.5, 0.5, may_export_from_battery=False) == approx(3 - lost_kw.mean(), abs=2e-3)
    assert offered_kw(1.5, 0.9, may_export_from_battery=False) == approx(
        3 - lost_kw.mean() - 1.2816 * lost_kw.std(), abs=2e-3
    )


def test_an_offer_that_fills_its_feeder_keeps_a_margin():
    assert offered_kw(0, feeders=[(50, 1)]) == approx(4)
    assert offered_kw(0.75, feeders=[(50, 1)]) == approx(4 - 1.2816, abs=2e-3)
