"""A month's peak from the configuration to the bands. Each expected value is worked out in its test."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from tests.support.build import problem, solved, write_config
from vpp.config.loading import load_settings
from vpp.control.bands import peak_cap_kw, planned_band_kw
from vpp.planning.peak import PeakCharge

solvers = pytest.mark.parametrize("solver", ["milp", "sweep"])


@pytest.mark.parametrize(
    ("start", "turn", "repeats"),
    [("2030-06-29T00:00", None, 2), ("2030-06-30T00:00", None, None), ("2030-06-30T21:00", 3, 31)],
)
def test_the_month_turns_at_local_midnight_and_the_usual_day_is_then_the_new_months(tmp_path, start, turn, repeats):
    tariffs = {"flat": {"import_price": 0.3, "export_price": 0.05, "peak_price_per_kw": 10}}
    planning = {"interval": "1h", "horizon": "24h"}
    portfolio = load_settings(
        write_config(tmp_path, timezone="Europe/Berlin", planning=planning, tariffs=tariffs)
    ).portfolio
    now = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
    peak = portfolio.problem(portfolio.horizon(now), now, np.array([0.5]), np.ones((1, 24)), np.zeros((1, 24))).peak
    assert (peak.turn, peak.usual and peak.usual.repeats) == (turn, repeats)


@solvers
def test_control_is_given_each_months_own_cap(solver):
    given = problem([0.3, 0.3], load=[1, 2], soc=0, max_charge_kw=0)
    plan = solved(replace(given, peak=PeakCharge(np.array([10.0]), np.array([8.0]), turn=1)), solver=solver)
    assert [peak_cap_kw(plan, slot)[0] for slot in (0, 1)] == approx([8, 2])


@solvers
def test_a_band_leaves_the_battery_what_keeps_later_hours_under_the_peak(solver):
    """Of its 2.5 kWh, the last two hours need 1 each to stay at 4 kW."""
    given = problem([0.3] * 3, load=[4, 5, 5], soc=0.25)
    plan = solved(replace(given, peak=PeakCharge(np.array([10.0]), np.array([4.0]))), solver=solver)
    assert planned_band_kw(plan.problem.fleet, plan, 0)[1] <= 0.5 + 1e-3


@solvers
def test_a_band_also_leaves_it_what_keeps_them_within_the_import_limit(solver):
    plan = solved(problem([0.3] * 3, load=[4, 5, 5], soc=0.25, import_limit_kw=4), solver=solver)
    assert planned_band_kw(plan.problem.fleet, plan, 0)[1] <= 0.5 + 1e-3
