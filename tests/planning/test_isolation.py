"""One site never costs the others their plan. A sound home buys 4 kWh at 0.1, for an hour that costs 0.5."""

import time
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from tests.loads.test_planning_loads import CAR, EVENING, night
from tests.support.build import BATTERY, problem, product
from tests.support.sabotage import SOLVERS, overdriving, spoil
from vpp.config.loading import load_settings
from vpp.planning import takeover
from vpp.planning.isolation.halving import culprits
from vpp.planning.loads.running import Running
from vpp.planning.peak import PeakCharge
from vpp.planning.planner import Planner
from vpp.planning.problem import Uncertainty

solvers = pytest.mark.parametrize("solver", ["milp", "sweep"])


def homes(count=3, **keys):
    usual = {"load": [0, 4], "soc": 0, "site": range(count), "tariff": np.arange(count)}
    return problem([[0.1, 0.5]] * count, **usual | keys)


def plan_of(given, solver="sweep"):
    return Planner(60, time.monotonic, solver, estimating=False).plan(given)


def with_odd(given, column, value):
    """Sets one figure of home-1."""
    if column == "spread_kw":
        given = replace(given, uncertainty=Uncertainty(np.zeros((3, 2, 3), dtype=np.float32), 0.9))
    if column == "price_per_kw":
        given = replace(given, peak=PeakCharge(np.zeros(3), np.zeros(3)))
    holder = next(each for each in (given, given.uncertainty, given.peak) if hasattr(each, column))
    getattr(holder, column)[1:2].flat[0] = value
    return given


@solvers
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("load_kw", "forecast"),
        ("pv_kw", "forecast"),
        ("spread_kw", "forecast"),
        ("soc", "state of charge"),
        ("tariff_import_price", "prices"),
        ("tariff_export_price", "prices"),
        ("terminal_value_per_kwh", "prices"),
        ("price_per_kw", "prices"),
    ],
)
def test_a_site_with_an_unusable_figure_is_named_and_the_others_are_planned(solver, column, words, value):
    plan = plan_of(with_odd(homes(feeders=[(50, 50)]), column, value), solver)
    assert (list(plan.left_out), plan.solution.solver, plan.failures) == (["home-1"], solver, {})
    assert words in plan.left_out["home-1"]
    assert plan.schedule.battery_kw[[0, 2]] == approx(np.array([[-4, 4]] * 2), abs=0.01)
    assert np.isfinite(plan.outcome.costs.total)


@solvers
def test_one_sites_huge_price_does_not_drown_the_others_and_is_still_billed(solver):
    given = homes()
    given.tariff_import_price[1] = 1e9
    plan = plan_of(given, solver)
    assert (list(plan.left_out), plan.problem.price_scale) == (["home-1"], 0.5)
    assert plan.outcome.costs.bills - 4e9 == approx(2 * 0.4, abs=0.01)


def test_a_fleet_whose_prices_are_all_huge_is_planned_whole():
    given = homes()
    given.tariff_import_price[:] *= 2e9
    assert plan_of(given).left_out == {}


def test_a_silent_sites_odd_forecast_harms_nobody_and_is_not_named():
    given = with_odd(homes(feeders=[(50, 50)]), "load_kw", np.nan)
    plan = plan_of(replace(given, fleet=given.fleet.serving(np.array([True, False, True]))))
    assert (plan.left_out, plan.schedule.battery_kw[:, 1]) == ({}, approx([4, 0, 4], abs=0.01))


def test_a_clipped_home_buys_what_its_inverter_cannot_pass():
    clipped = {"inverter_limit_kw": [3.68, np.inf], "pv_curtailable": [True, False], "may_charge_from_grid": [0, 1]}
    plan = plan_of(problem([0.3, 0.3], load=[[5], [1]], pv=[[6], [0]], soc=1, site=[0, 1], **clipped))
    assert (plan.left_out, plan.solution.solver) == ({}, "sweep")
    assert plan.outcome.grid_kw[0] == approx([1.32, 1.32])


def test_the_costs_count_what_a_site_that_is_left_out_does_by_itself(monkeypatch):
    """It spends its 3 kWh on its load, and buys the fourth at 0.5."""
    spoil(monkeypatch, "sweep", overdriving("home-1"))
    plan = plan_of(homes(soc=[0, 0.3, 0]))
    assert "discharge power is exceeded" in plan.left_out["home-1"]
    assert plan.schedule.battery_kw[1] == approx([0, 3])
    assert (plan.outcome.costs.total, plan.outcome.costs.idle) == approx((2 * 0.4 + 0.5, 3 * 2), abs=0.01)


def test_its_load_still_counts_against_its_feeder(monkeypatch):
    """It draws 3 kW of the feeder's 7 in the cheap hour, which leaves the others 4 to charge with."""
    spoil(monkeypatch, "sweep", overdriving("home-1"))
    plan = plan_of(homes(load=[[0, 4], [3, 0], [0, 4]], feeders=[(7, 7)]))
    assert (list(plan.left_out), plan.outcome.shortfalls) == (["home-1"], ())
    assert plan.outcome.grid_kw[:, 0].sum() == approx(7, abs=0.01)
    assert plan.outcome.grid_kw[1, 0] == 3


@solvers
def test_a_gap_in_its_forecast_is_not_taken_for_no_load(solver):
    plan = plan_of(homes(load=[[0, 4], [np.nan, 3], [0, 4]], feeders=[(7, 7)]), solver)
    assert plan.outcome.grid_kw[[0, 2], 0].sum() == approx(4, abs=0.01)


@pytest.mark.parametrize(("committed_kw", "offer_kw", "missing_kw"), [(np.nan, 10, []), (9, 9, []), (14, 10, [4])])
def test_no_offer_counts_on_it_and_the_others_back_the_award(monkeypatch, committed_kw, offer_kw, missing_kw):
    spoil(monkeypatch, "sweep", overdriving("home-1"))
    reserve = product("reserve", [0.1], 3, committed=committed_kw)
    plan = plan_of(problem([0.2], soc=1, terminal=0.1, site=range(3), products=[reserve]))
    assert (plan.band_kw("reserve")[1, 0], plan.schedule.offer_kw["reserve"][0]) == approx((0, offer_kw), abs=0.01)
    assert [short.peak_kw for short in plan.outcome.shortfalls] == approx(missing_kw, abs=0.01)


@pytest.mark.parametrize(("feeders", "solves"), [((), 1), ([(1e4, 1e4)], 2)])
def test_many_failing_sites_cost_at_most_one_more_solve(monkeypatch, feeders, solves):
    """They lie in several of the parts in which a fleet is replayed."""
    names = [f"home-{n}" for n in range(7, 1200, 40)]
    asked = spoil(monkeypatch, "sweep", overdriving(*names))
    plan = plan_of(problem([0.1, 0.5], load=[0, 4], soc=0, site=range(1200), feeders=feeders))
    assert (list(plan.left_out), len(asked)) == (names, solves)
    assert plan.schedule.battery_kw[:, 1] == approx(4 * plan.problem.fleet.sites.in_service, abs=0.2)


def test_a_solver_that_spoils_another_site_each_time_is_not_asked_for_ever(monkeypatch):
    asked = spoil(monkeypatch, "sweep", lambda given, solution: overdriving(f"home-{len(asked)}")(given, solution))
    plan = plan_of(problem([0.2], soc=1, terminal=0.1, site=range(6), products=[product("reserve", [0.1], 6)]))
    assert (list(plan.left_out), len(asked)) == (["home-1", "home-2"], 2)
    assert plan.schedule.offer_kw["reserve"] == approx([4 * 5], abs=0.01)


def test_a_feeder_whose_limit_no_solver_keeps_costs_only_its_own_sites_their_plan(monkeypatch):
    def careless(given, solution):
        battery_kw = np.outer(given.fleet.sites.in_service, [-4.0, 4.0])
        return replace(solution, schedule=replace(solution.schedule, battery_kw=battery_kw))

    for solver in SOLVERS:
        spoil(monkeypatch, solver, careless)
    plan = plan_of(homes(feeders=[(7, 7)], feeder=[0, -1, 0]))
    assert list(plan.left_out) == ["home-0", "home-2"]
    assert "import_limit_kw of feeder feeder-0" in plan.left_out["home-0"]


@solvers
def test_sites_on_which_both_solvers_raise_are_found(monkeypatch, solver):
    def choke(given, solution):
        if (given.fleet.batteries.capacity_kwh == 13).any():
            raise ZeroDivisionError("unlucky")
        return solution

    for each in SOLVERS:
        spoil(monkeypatch, each, choke)
    plan = plan_of(homes(5, capacity_kwh=[10, 13, 10, 10, 13]), solver)
    assert plan.left_out == dict.fromkeys(["home-1", "home-4"], "the solver fails on it: ZeroDivisionError: unlucky")
    assert (plan.failures, plan.outcome.costs.total) == ({}, approx(3 * 0.4 + 2 * 2, abs=0.01))


def test_finding_one_site_among_100_000_tries_no_more_than_twice_the_fleet():
    sizes = []

    def trial(part):
        sizes.append(len(part.fleet.sites))
        return "unlucky" if "home-77777" in part.fleet.sites.id else None

    assert list(culprits(problem([0.2], site=range(100_000)), "unlucky", trial, lambda: True)) == [77_777]
    assert sum(sizes) <= 200_020


def test_if_every_site_fails_all_are_named_and_nothing_is_offered():
    plan = plan_of(homes(soc=np.nan, products=[product("reserve", [0.1, 0.1], 3)]))
    assert (len(plan.left_out), plan.solution.solver, plan.outcome.costs.value) == (3, "none", 0)
    assert not plan.schedule.offer_kw["reserve"].any()


def test_a_site_whose_loads_fail_their_replay_runs_them_at_once_and_the_others_wait(monkeypatch, tmp_path):
    cheapest_first = takeover.cheapest_first

    def too_much(given, needs):
        return Running(needs, cheapest_first(given, needs).cell_kw + 9 * (needs.cells.site == 0))

    monkeypatch.setattr(takeover, "cheapest_first", too_much)
    plan = plan_of(load_settings(night(tmp_path, homes=2)).problem_at(EVENING))
    assert list(plan.left_out) == ["home-0"]
    assert plan.loads.load_kw == approx(np.array([[7, 7, 3, 0, 0, 0, 0, 0], [0, 0, 0, 7, 7, 3, 0, 0]]))
    assert plan.outcome.grid_kw == approx(plan.loads.load_kw + 1)


def test_the_battery_of_a_site_that_is_left_out_covers_its_house_and_not_a_car_that_may_not_use_it(tmp_path):
    battery = BATTERY | {"capacity_kwh": 40, "initial_soc": 1}
    given = load_settings(night(tmp_path, [CAR | {"may_use_battery": False}], battery, homes=2)).problem_at(EVENING)
    given.terminal_value_per_kwh[0] = np.nan
    plan = plan_of(given)
    assert list(plan.left_out) == ["home-0"]
    assert plan.schedule.battery_kw[0] == approx([1] * 8)
    assert plan.outcome.grid_kw[0] == approx([7, 7, 3, 0, 0, 0, 0, 0])


def test_the_loads_are_still_scheduled_if_the_milp_fails_on_them(monkeypatch, tmp_path):
    spoil(monkeypatch, "milp", lambda _, solution: replace(solution, cell_kw=solution.cell_kw + 9))
    plan = plan_of(load_settings(night(tmp_path)).problem_at(EVENING), "milp")
    assert (plan.left_out, list(plan.failures)) == ({}, ["milp"])
    assert plan.loads.load_kw[0] == approx([0, 0, 0, 7, 7, 3, 0, 0])
