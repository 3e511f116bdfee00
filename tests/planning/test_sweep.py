import itertools
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx

import vpp
from benchmarks.fleets import START, GeneratedFleet
from tests.support.build import problem, product, solved
from tests.support.problems import (
    missed_kwh,
    penalised_cost,
    penalty,
    random_problem,
    unlike_batteries,
    with_further_terms,
)
from vpp.config.loading import load_settings
from vpp.control.bands import planned_band_kw
from vpp.model.aging import Segment
from vpp.planning import milp
from vpp.planning.planner import Planner
from vpp.planning.sweep import partition
from vpp.planning.workers import Threads


def generated(folder, *arguments, **options):
    return load_settings(GeneratedFleet(*arguments, **options).write(folder)).problem_at(START)


@settings(max_examples=45)
@given(st.integers(0, 10**6), st.sampled_from([1, 100, 150]))
@example(seed=11, currency=1).via("a commitment cannot be met")
@example(seed=28, currency=150).via("a site's limit and a feeder's cannot be met")
@example(seed=2505, currency=1).via("the sweep spreads an excess, and 0.3 W of it is too little to be named")
def test_in_dollars_cents_and_yen_it_passes_the_replay_and_never_beats_the_proven_optimum(seed, currency):
    given_problem = random_problem(seed, currency)
    swept, exact = solved(given_problem, solver="sweep"), solved(given_problem)
    assert exact.solution.status == "optimal"
    assert penalised_cost(swept) >= penalised_cost(exact) - exact.solution.gap_cost - 1e-3 * currency


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_with_every_further_term_both_pass_the_replay_and_the_sweep_stays_above_the_milps_bound(seed):
    given_problem = with_further_terms(random_problem(seed), seed)
    swept, exact = solved(given_problem, solver="sweep"), solved(given_problem)
    assert penalised_cost(swept) >= penalised_cost(exact) - exact.solution.gap_cost - 2e-3


@pytest.mark.parametrize("seed", [11, 25, 28, 33, 34])
def test_where_a_limit_or_a_commitment_cannot_be_met_it_misses_as_little_as_the_milp(seed):
    given_problem = random_problem(seed)
    swept, exact = solved(given_problem, solver="sweep"), solved(given_problem)
    assert exact.outcome.shortfalls
    assert penalty(swept) == approx(penalty(exact), rel=1e-3)


@pytest.mark.parametrize("seed", [1, 5, 24, 25, 26, 39, 58])
def test_a_peak_charge_or_an_event_that_cannot_be_met_costs_no_limit_that_the_milp_keeps(seed):
    given_problem = with_further_terms(random_problem(seed), seed)
    swept, exact = solved(given_problem, solver="sweep"), solved(given_problem)
    assert missed_kwh(swept) == approx(missed_kwh(exact), rel=0.01, abs=0.01)


@pytest.mark.parametrize("seed", [3, 20, 32, 139, 152, 208])
def test_another_feeder_takes_over_the_share_of_an_event_that_would_cost_a_limit(seed):
    plan = solved(with_further_terms(random_problem(seed), seed), solver="sweep")
    assert (missed_kwh(plan), plan.sites_by_highs) == (0, 0)


def test_a_small_fleet_goes_to_highs_where_the_sweep_misses_a_limit():
    plan = solved(with_further_terms(random_problem(189), 189), solver="sweep", highs_s=2)
    assert (missed_kwh(plan), plan.sites_by_highs) == (0, 2)


def test_fleets_of_very_unlike_batteries_keep_the_limits_that_the_milp_keeps_and_lose_little():
    values = []
    for seed in range(30):
        swept, exact = solved(unlike_batteries(seed), solver="sweep"), solved(unlike_batteries(seed))
        assert missed_kwh(swept) == approx(missed_kwh(exact), rel=0.01, abs=0.01), seed
        values.append((swept.outcome.costs.value, exact.outcome.costs.value))
    swept_value, exact_value = np.array(values).T
    assert np.maximum(exact_value - swept_value, 0).sum() < 0.02 * np.abs(exact_value).sum()


@pytest.mark.parametrize("currency", [1, 150])
def test_the_loss_on_random_tiny_fleets_is_small_and_the_estimate_covers_it(currency):
    losses, estimates = [], []
    for seed in range(20):
        given_problem = random_problem(seed, currency)
        swept, exact = solved(given_problem, solver="sweep"), solved(given_problem)
        assert penalty(swept) == approx(penalty(exact), rel=1e-3)
        losses.append((swept.outcome.costs.total - exact.outcome.costs.total) / abs(exact.outcome.costs.value))
        estimates.append(swept.gap)
    assert np.median(losses) < 0.005
    assert (np.array(estimates) >= np.array(losses) - 0.005).all()


def test_it_stays_within_half_a_percent_on_tight_feeders_negative_prices_and_unlike_batteries(tmp_path):
    whole = generated(
        tmp_path, 12, seed=7, feeders=2, feeder_kw_a_site=2.6, negative_prices=True, two_batteries_every=4
    )
    free = replace(whole, products=tuple(replace(p, rules=replace(p.rules, min_offer_kw=0)) for p in whole.products))
    swept, exact = solved(free, solver="sweep"), solved(free, 120)
    assert swept.outcome.costs.value == approx(exact.outcome.costs.value, rel=0.005)
    assert (swept.solution.status, swept.solution.gap_is_estimate, swept.outcome.shortfalls) == ("feasible", True, ())


def test_shards_keep_every_limit_and_give_the_same_plan_on_any_number_of_cores(tmp_path):
    given_problem = generated(tmp_path, 1000, feeders=3, feeder_kw_a_site=2.4, two_batteries_every=20)
    given_problem = replace(
        given_problem, soc=np.where(np.arange(len(given_problem.soc)) % 50, given_problem.soc, 0.02)
    )
    assert len(partition.shards(given_problem.fleet)) == 2
    one, three = (solved(given_problem, 600, "sweep", workers=Threads(count)) for count in (1, 3))
    np.testing.assert_array_equal(one.schedule.battery_kw, three.schedule.battery_kw)
    assert not one.outcome.shortfalls
    assert one.gap < 0.02
    assert (one.soc[:, 16] >= given_problem.fleet.batteries.min_soc - 1e-6).all()


@given(st.lists(st.integers(-1, 6), min_size=1, max_size=8), st.integers(1, 900))
def test_every_site_is_in_one_shard_and_a_small_feeder_is_never_split(feeders, copies):
    feeder = np.append(np.repeat(feeders, copies), [7] * 10)
    fleet = problem([0.1], site=np.arange(len(feeder)), feeders=[(1, 1)] * 8, feeder=feeder).fleet
    shards = partition.shards(fleet)
    assert np.array_equal(np.sort(np.concatenate(shards)), np.arange(len(feeder)))
    assert sum((feeder[sites] == 7).any() for sites in shards) == 1


def test_a_start_from_the_last_prices_loses_no_more(tmp_path):
    first_problem = generated(tmp_path, 20, feeders=2, feeder_kw_a_site=2.6)
    first = solved(first_problem, solver="sweep")
    slots = replace(first_problem.slots, start=START + 900, count=95)
    portfolio = load_settings(tmp_path / "vpp.yaml").portfolio
    later = portfolio.problem(
        slots, slots.start, first.soc[:, 1], first_problem.load_kw[:, 1:], first_problem.pv_kw[:, 1:]
    )
    warm, cold = solved(later, solver="sweep", last_prices=first.solution.prices), solved(later, solver="sweep")
    assert warm.outcome.costs.value == approx(cold.outcome.costs.value, rel=0.003)
    assert not np.array_equal(warm.schedule.battery_kw, cold.schedule.battery_kw)


def test_with_no_time_it_still_gives_a_safe_plan_and_says_so(tmp_path):
    plan = solved(generated(tmp_path, 40, feeders=2, feeder_kw_a_site=2.4), 1e-9, "sweep")
    assert (plan.solution.status, plan.outcome.costs.value > 0) == ("time_limit", True)


def test_its_worth_gives_the_bands_that_the_milps_does():
    given_problem = problem(
        [0.1, 0.3, 0.3, 0.5], sell=0.05, load=1, soc=0.1, aging=(Segment(np.inf, 0.01),), terminal=0.2
    )
    swept, exact = solved(given_problem, solver="sweep"), solved(given_problem)
    assert swept.solution.worth_per_kwh == approx(exact.solution.worth_per_kwh, abs=1e-3)
    for slot in range(4):
        ours, theirs = (planned_band_kw(given_problem.fleet, plan, slot) for plan in (swept, exact))
        assert np.array(ours) == approx(np.array(theirs), abs=0.01)


@pytest.mark.parametrize(("sites", "time_limit_s", "solver"), [(2, 60, "milp"), (2, 0.01, "sweep"), (60, 600, "sweep")])
def test_auto_picks_by_size_and_by_the_time_allowed(sites, time_limit_s, solver):
    reserve = product("reserve", [0.01] * 96, sites)
    given_problem = problem([0.2] * 96, site=range(sites), products=[reserve], step_s=900)
    assert solved(given_problem, time_limit_s, "auto").solution.solver == solver


def test_a_milp_that_runs_out_of_time_falls_back_to_the_sweep(monkeypatch):
    solve, ticks = milp.solve, itertools.count(step=1000)
    monkeypatch.setattr(milp, "solve", lambda given, limit_s, *_: solve(given, limit_s, lambda: next(ticks)))
    plan = Planner(60, lambda: 0.0).plan(problem([0.1, 0.5], load=[0, 4], soc=0))
    assert (plan.solution.solver, plan.outcome.costs.total) == ("sweep", approx(0.4, abs=1e-3))


def test_compiled_code_is_cached_and_an_install_with_nowhere_to_write_gives_the_same_plan(tmp_path):
    """A file stands where each cache folder would go, which stops root as well."""
    code = (
        "from tests.support.build import solved; from tests.support.problems import random_problem, with_further_terms;"
        "from vpp.planning.sweep.loops.passes import price_pass;"
        "cost = solved(random_problem(3, slots=48), solver='sweep').outcome.costs.total;"
        "print(cost, sum(price_pass.stats.cache_hits.values()))"
    )
    root = Path(vpp.__file__).parents[1]

    def run(folder, **variables):
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | variables
        return subprocess.run(
            [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True, check=True
        ).stdout

    cost = solved(random_problem(3, slots=48), solver="sweep").outcome.costs.total
    assert run(root) == f"{cost} 1\n"
    shutil.copytree(root / "vpp", tmp_path / "vpp", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "vpp/planning/sweep/loops/__pycache__").touch()
    (tmp_path / "home").touch()
    home = str(tmp_path / "home")
    assert run(tmp_path, HOME=home, XDG_CACHE_HOME=home, PYTHONPATH=str(root)) == f"{cost} 0\n"


def test_no_site_breaks_its_own_export_limit_to_relieve_a_feeder(tmp_path):
    plan = solved(generated(tmp_path, 50, 1, 3, 2.4, negative_prices=True), solver="sweep")
    assert plan.outcome.shortfalls == ()
