import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.support.build import problem, solved
from tests.support.problems import penalised_cost, random_problem
from vpp.planning.planner import Planner

seeds = st.integers(0, 10**6)


@settings(max_examples=40)
@given(seeds)
def test_any_fleet_gets_a_proven_plan_that_keeps_the_physics(seed):
    given_problem = random_problem(seed)
    plan, batteries = solved(given_problem), given_problem.fleet.batteries
    assert plan.solution.status == "optimal"
    assert (plan.soc >= np.minimum(batteries.min_soc, given_problem.soc)[:, None] - 1e-6).all()
    assert (plan.soc <= np.maximum(batteries.max_soc, given_problem.soc)[:, None] + 1e-6).all()


@settings(max_examples=10)
@given(seeds, st.sampled_from([1e-2, 150, 1e4]))
def test_the_currency_changes_nothing(seed, currency):
    value = solved(random_problem(seed)).outcome.costs.value
    assert solved(random_problem(seed, currency)).outcome.costs.value / currency == approx(value, rel=2e-3, abs=1e-4)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(-3, 5), st.integers(-3, 5), st.integers(-2, 2)), min_size=4, max_size=4))
def test_it_matches_a_search_of_every_schedule(slots):
    """With whole numbers and no losses, some schedule of whole kW is optimal."""
    buy, sell, load = np.array(slots).T
    schedules = np.array(list(itertools.product(range(-2, 3), repeat=4)))
    energy, grid = 1 - schedules.cumsum(axis=1), load - schedules
    costs = (np.where(grid > 0, buy, sell) * grid).sum(axis=1)[((energy >= 0) & (energy <= 4)).all(axis=1)]
    plan = solved(problem(buy, sell, load, soc=0.25, capacity_kwh=4, max_charge_kw=2, max_discharge_kw=2))
    assert plan.outcome.costs.total == approx(costs.min(), abs=1e-4)


def cut_short(given_problem):
    """The timer jumps after the first, linear round, which leaves no time for binaries."""
    ticks = itertools.chain([0, 0, 0, 0], itertools.repeat(50))
    return Planner(100, lambda: next(ticks), "milp").plan(given_problem)


@pytest.mark.parametrize("seed", [*range(8), 11, 13])
def test_a_search_that_runs_out_of_time_still_gives_a_safe_plan_and_a_true_gap(seed):
    """Seeds 3 and 11 have a shortfall."""
    given_problem = random_problem(seed, slots=12)
    late, best = cut_short(given_problem), solved(given_problem)
    assert late.gap is not None
    assert penalised_cost(late) - late.solution.gap_cost <= penalised_cost(best) + 1e-4


@pytest.mark.parametrize("seed", [11, 13])
def test_a_search_that_stops_short_of_the_optimum_says_that_it_ran_out_of_time(seed):
    given_problem = random_problem(seed, slots=12)
    late, best = cut_short(given_problem), solved(given_problem)
    assert late.outcome.costs.value < 0.999 * best.outcome.costs.value
    assert late.solution.status == "time_limit"


def test_intervals_of_seconds_plan_like_intervals_of_hours():
    plan = solved(problem([0.1] * 5 + [0.5] * 5, load=3, soc=0, step_s=2))
    assert plan.outcome.grid_kw[0, 5:] == approx([0] * 5, abs=1e-4)
