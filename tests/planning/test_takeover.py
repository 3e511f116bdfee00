"""If one solver fails, the other makes the plan. Each home buys 4 kWh at 0.1, for an hour that costs 0.5."""

import time
from dataclasses import replace

import highspy
import numpy as np
import pytest
from pytest import approx

from tests.support.build import problem, product
from tests.support.sabotage import fail, overdriving, spoil
from vpp.planning import planner
from vpp.planning.hedge import bands
from vpp.planning.plan import PlanningError
from vpp.planning.planner import Planner
from vpp.planning.problem import Uncertainty
from vpp.trading.offers import capacity_offers

HOME = problem([0.1, 0.5], load=[0, 4], soc=0)


def plan_of(given, solver="auto", time_limit_s=60, **options):
    return Planner(time_limit_s, time.monotonic, solver, **options).plan(given)


@pytest.mark.parametrize("solver", ["auto", "milp"])
@pytest.mark.parametrize(
    ("method", "stand_in", "words"),
    [
        ("getModelStatus", lambda _: highspy.HighsModelStatus.kUnknown, "HiGHS ended with an unknown status"),
        ("getModelStatus", lambda _: highspy.HighsModelStatus.kSolveError, "HiGHS raised SolverError"),
        ("getModelStatus", lambda _: highspy.HighsModelStatus.kInfeasible, "HiGHS ended as infeasible"),
        ("run", fail, "HiGHS raised RuntimeError: out of order"),
    ],
)
def test_the_sweep_takes_over_however_highs_fails(monkeypatch, solver, method, stand_in, words):
    monkeypatch.setattr(highspy.Highs, method, stand_in)
    plan = plan_of(HOME, solver)
    assert (plan.solution.solver, plan.outcome.costs.total, plan.left_out) == ("sweep", approx(0.4, abs=1e-3), {})
    assert words in plan.failures["milp"]


def test_the_sweep_needs_no_highs_but_for_its_gap(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", fail)
    plan = plan_of(HOME, "sweep")
    assert (plan.solution.solver, plan.outcome.costs.total, plan.gap) == ("sweep", approx(0.4, abs=1e-3), None)


@pytest.mark.parametrize("change", [fail, overdriving("home-0")])
@pytest.mark.parametrize(("named", "other"), [("sweep", "milp"), ("milp", "sweep")])
def test_a_named_solver_that_raises_or_fails_its_replay_everywhere_is_replaced(monkeypatch, named, other, change):
    spoil(monkeypatch, named, change)
    plan = plan_of(HOME, named)
    assert (plan.solution.solver, list(plan.failures), plan.left_out) == (other, [named], {})
    assert plan.outcome.costs.total == approx(0.4, abs=1e-3)


def test_the_milp_is_not_given_a_fleet_that_it_could_not_finish(monkeypatch):
    spoil(monkeypatch, "sweep", fail)
    asked = spoil(monkeypatch, "milp")
    with pytest.raises(PlanningError, match="sweep: RuntimeError: out of order"):
        plan_of(problem([0.2] * 96, site=range(30)), time_limit_s=1, estimating=False)
    assert asked == []


def test_no_site_is_blamed_for_solvers_that_fail_on_anything(monkeypatch):
    spoil(monkeypatch, "sweep", fail)
    spoil(monkeypatch, "milp", fail)
    with pytest.raises(PlanningError, match=r"milp: RuntimeError.*sweep: RuntimeError"):
        plan_of(problem([0.2], site=range(3)))


@pytest.mark.parametrize(("live", "solver"), [(True, "sweep"), (False, "milp")])
def test_a_live_fleet_does_not_rest_because_the_named_milp_found_nothing_in_time(live, solver):
    plan = plan_of(HOME, "milp", time_limit_s=1e-9, live=live)
    assert (plan.solution.solver, "milp" in plan.failures) == (solver, live)


@pytest.mark.parametrize("order", [("milp", "sweep"), ("sweep", "milp")])
def test_if_both_solvers_have_lately_hung_the_one_that_did_so_first_is_tried(order):
    plan = plan_of(HOME, avoided=dict.fromkeys(order, "it hung"))
    assert (plan.solution.solver, list(plan.failures)) == (order[0], [order[1]])


def uncertain_offer():
    given = problem([0.2, 0.2], load=1, products=[product("reserve", [0.5, 0.5])])
    return replace(given, uncertainty=Uncertainty(np.tile(np.float32([-1, 0, 1]), (1, 2, 1)), 0.9))


def test_a_plan_keeps_its_own_bands_and_its_offers_if_the_hedge_fails(monkeypatch):
    monkeypatch.setattr(bands, "hedged_bands_kw", fail)
    plan = plan_of(uncertain_offer())
    assert (plan.first_bands_kw, list(plan.failures)) == (None, ["hedge"])
    assert min(offer.offer_kw for offer in capacity_offers(plan)) > 4


def test_nothing_is_offered_whose_margin_is_unknown(monkeypatch):
    monkeypatch.setattr(planner, "offer_margins_kw", fail)
    plan = plan_of(uncertain_offer(), avoided={"hedge": "it crashed"})
    assert [offer.offer_kw for offer in capacity_offers(plan)] == [0, 0]
    assert "nothing new is offered" in plan.failures["hedge"]
