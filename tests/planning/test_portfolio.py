import numpy as np
import pytest
from pytest import approx

from tests.support.build import BATTERY, MONDAY, settings, solved


def problem_of(configured, start=MONDAY, load=0.0, pv=0.0, **options):
    slots = configured.portfolio.horizon(start)
    load_kw, pv_kw = np.full((1, len(slots)), load), np.full((1, len(slots)), pv)
    return configured.portfolio.problem(slots, start, configured.initial_soc, load_kw, pv_kw, **options)


@pytest.mark.parametrize(("load", "pv", "power"), [(0, 0, 0), (1, 0, 1), (0, 1, -1)])
def test_the_derived_terminal_value_neither_fills_nor_empties_and_keeps_self_consumption(tmp_path, load, pv, power):
    plan = solved(problem_of(settings(tmp_path, planning={"interval": "1h", "horizon": "2h"}), load=load, pv=pv))
    assert plan.schedule.battery_kw[0] == approx([power] * 2, abs=1e-6)


def test_market_prices_are_per_mw_and_capacity_pays_pjms_credit(tmp_path):
    regulation = {"capacity_price": 20, "performance_price": 4, "mileage_ratio": 2.5, "performance_score": 0.9}
    products = problem_of(settings(tmp_path, markets={"regulation": regulation, "reserve": {"price": 8}})).products
    assert [product.pay_per_kw_h[0] for product in products] == approx([0.027, 0.008])


def test_wear_is_derived_from_the_signals_depth(tmp_path):
    (tmp_path / "signal.csv").write_text("time,signal\n2030-01-01T00:00:00Z,0.3\n2030-01-01T00:00:02Z,-0.1\n")
    configured = settings(
        tmp_path,
        sites=[{"id": "home", "batteries": [BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 0.8}]}],
        markets={"regulation": {"capacity_price": 20, "signal": {"file": "signal.csv", "column": "signal"}}},
    )
    # 0.2 kWh an hour at 0.02, and of the 0.1 kWh given out a quarter more is bought back at 0.30.
    assert problem_of(configured).products[0].wear_per_kw_h[0] == approx([0.004 + 0.0075])


@pytest.mark.parametrize(
    ("gate", "live", "is_open"),
    [(None, False, [1, 1, 1, 1]), (None, True, [0, 1, 1, 1]), ("1h", False, [0, 1, 1, 1]), ("1h", True, [0, 0, 1, 1])],
)
def test_a_block_past_its_gate_is_no_longer_a_choice(tmp_path, gate, live, is_open):
    configured = settings(tmp_path, markets={"reserve": {"price": 8, "gate_closure": gate}})
    given = problem_of(configured, in_service=np.array([True]) if live else None)
    assert given.products[0].open.tolist() == is_open
    assert (solved(given).schedule.offer_kw["reserve"] > 0).tolist() == is_open


def test_an_aging_curve_is_derived_from_cycle_life(tmp_path):
    curve = {"replacement_cost_per_kwh": 400, "cycle_life": 5000, "depth_of_discharge": 0.8, "calendar_life_years": 10}
    batteries = settings(tmp_path, aging={"lfp": curve | {"rate_stress_exponent": 1}}).portfolio.fleet.batteries
    # 400 over 8,000 kWh in and out is 0.05 a kWh at the reference 0.5 C, and half that at half the rate.
    assert batteries.aging.hourly_cost(np.array([[5, -2.5]]))[0] == approx([5 * 0.05, 2.5 * 0.025])
    assert batteries.calendar_cost_per_year == approx([400])
