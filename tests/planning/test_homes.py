"""The terms of real homes, in both solvers. Each expected value is worked out in its test."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from tests.support.build import problem, product, solved
from tests.support.problems import missed_kwh, real_homes
from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED, Allowances
from vpp.model.loads import Loads, Needs
from vpp.planning.peak import PeakCharge, UsualDays
from vpp.planning.problem import Schedule, SolarCredit
from vpp.planning.replay import replay


@pytest.fixture(params=["milp", "sweep"])
def solve(request):
    return lambda given: solved(given, solver=request.param)


def with_car(given, energy_kwh, max_kw, hours, **terms):
    sites = len(given.load_kw)
    columns = (np.full(sites, value) for value in ("car", max_kw, energy_kwh, np.inf, 0.0, 3600.0 * hours, 127))
    loads = Loads(np.arange(sites), *columns, **{name: np.full(sites, value) for name, value in terms.items()})
    return replace(given, needs=Needs.of(loads, given.slots, ZoneInfo("UTC"), given.slots.start))


def with_allowance(given, sign, window, price, energy_kwh, used_kwh=0.0):
    window = np.array([window])
    gain = sign * ((given.import_price if sign == IMPORTED else given.export_price) - price) * (window != CLOSED)
    return replace(given, allowances=(Allowances(sign, window, gain, np.array([energy_kwh]), np.array([used_kwh])),))


def solar_only(given, days, unsold_kwh=0.0):
    return replace(given, solar=SolarCredit(np.array(days), np.array([unsold_kwh])))


def test_an_inverter_clips_with_no_command_and_that_is_no_shortfall(solve):
    plan = solve(problem([0.3], 0.1, load=2, pv=9, soc=1, terminal=0.2, inverter_limit_kw=6))
    assert (plan.outcome.grid_kw[0, 0], plan.schedule.curtailed_kw[0, 0]) == approx((-4, 3), abs=1e-3)
    assert (plan.outcome.shortfalls, plan.outcome.costs.value) == ((), approx(0, abs=1e-3))


def test_a_battery_stores_what_would_be_clipped_and_no_pv_that_sells_for_more(solve):
    plan = solve(problem([0.3], 0.2, load=2, pv=9, soc=0, terminal=0.1, inverter_limit_kw=6))
    assert plan.schedule.battery_kw[0] == approx([-3], abs=1e-3)


def test_an_inverter_that_takes_no_command_cuts_no_more_for_a_negative_price(solve):
    held = {"export_limit_kw": 3, "curtails_at_export_limit": True}
    plan = solve(problem([0.3], -0.5, pv=7, soc=0.9, **held))
    assert (plan.outcome.grid_kw[0, 0], plan.outcome.costs.total) == approx((-3, 1.5), abs=1e-3)


def test_a_discharge_does_not_take_the_place_of_pv_even_where_the_market_pays_for_it(solve):
    given = problem([0.3], 0.1, pv=5, soc=1, export_limit_kw=4, pv_curtailable=True)
    assert solve(replace(given, energy_price=np.array([1.0]))).schedule.battery_kw[0] == approx([0], abs=1e-3)


def test_only_its_share_of_the_pv_fills_the_hybrid_inverter(solve):
    plan = solve(problem([0.6], 0.5, pv=8, soc=1, inverter_limit_kw=4, inverter_pv_share=0.25))
    assert (plan.schedule.battery_kw[0, 0], plan.outcome.grid_kw[0, 0]) == approx((2, -10), abs=1e-3)


def test_an_inverter_draws_no_more_than_its_input_limit_beside_its_own_pv(solve):
    plan = solve(problem([0.1, 0.1], pv=[0, 2], soc=0, terminal=0.5, inverter_input_limit_kw=1.5))
    assert plan.schedule.battery_kw[0] == approx([-1.5, -3.5], abs=1e-3)


@pytest.mark.parametrize("cutter", [{"pv_curtailable": True}, {"curtails_at_export_limit": True}])
def test_a_home_with_no_battery_loses_what_its_limit_cuts_and_has_no_standby_draw(solve, cutter):
    """It sells 1 kWh of its 5 spare, and buys the 2 kWh of its load without the 0.5 that the battery draws."""
    given = problem([0.3, 0.3], 0.1, load=[1.5, 2.5], pv=[6, 0], export_limit_kw=1, standby_kw=0.5, **cutter)
    assert solve(given).outcome.costs.idle == approx(-0.1 + 0.6)


def test_a_home_whose_battery_may_not_buy_may_still_be_paid_to_import(solve):
    given = problem([-0.2], -0.3, load=3, pv=4, soc=0, may_charge_from_grid=False, pv_curtailable=True)
    plan = solve(given)
    assert (plan.outcome.grid_kw[0, 0], plan.schedule.battery_kw[0, 0]) == approx((3, 0), abs=1e-3)


def test_a_taper_applies_from_the_moment_that_its_soc_is_passed(solve):
    """5 kW reach 6 kWh in 0.4 h, and 2 kW add 1.2 in the rest. Then 2 kW reach 8 in 0.4 h, and 1 kW adds 0.6."""
    plan = solve(problem([0.1, 0.1], soc=0.4, terminal=0.5, charge_taper=[(0.6, 2), (0.8, 1)]))
    assert plan.outcome.energy_kwh[0] == approx([4, 7.2, 8.6], abs=2e-3)


def test_a_battery_starts_to_charge_at_a_dearer_hour_if_its_taper_needs_the_time(solve):
    """To hold 9 kWh after two hours it must reach the taper in the first."""
    plan = solve(problem([0.2, 0.1, 0.9], load=[0, 0, 12], soc=0.3, max_discharge_kw=12, charge_taper=[(0.8, 1)]))
    assert plan.outcome.energy_kwh[0, :3] == approx([3, 8, 9], abs=0.05)


def test_a_regulation_band_has_its_room_below_the_taper(solve):
    """At 6 kWh, 2 kWh are left below the taper, which back 2 kW for an hour."""
    regulation = product("regulation", [0.1], backing_h=1)
    plan = solve(problem([0.3], soc=0.6, terminal=0.2, products=[regulation], charge_taper=[(0.8, 1)]))
    assert plan.schedule.offer_kw["regulation"] == approx([2], abs=0.01)


def test_a_battery_rests_where_its_running_loss_outweighs_a_small_load(solve):
    """Covering 0.2 kW saves 0.06 and spends 0.4 kWh, worth 0.08. Covering 3 kW spends 3.2 kWh."""
    plan = solve(problem([0.3, 0.3], load=[0.2, 3], soc=1, terminal=0.2, running_loss_kw=0.2))
    assert plan.schedule.battery_kw[0] == approx([0, 3], abs=1e-3)
    assert plan.outcome.energy_kwh[0] == approx([10, 10, 6.8], abs=1e-3)


def test_a_free_window_is_used_up_to_what_is_left_of_it(solve):
    """Of 7 free kWh, 2 are gone and the house takes 2, so the battery gets 3."""
    given = problem([0.4, 0.4, 0.3], load=[1, 1, 5], soc=0)
    plan = solve(with_allowance(given, IMPORTED, [0, 0, CLOSED], price=0, energy_kwh=7, used_kwh=2))
    assert (plan.outcome.costs.total, plan.outcome.costs.idle) == approx((2 * 0.3, 5 * 0.3), abs=5e-3)


def test_each_days_window_has_its_own_bonus(solve):
    given = problem([0.4] * 4, 0.05, soc=1, terminal=0.1)
    plan = solve(with_allowance(given, EXPORTED, [0, CLOSED, 1, 1], price=0.2, energy_kwh=3, used_kwh=1))
    assert plan.outcome.grid_kw[0] @ np.array([[1, 0], [0, 0], [0, 1], [0, 1]]) == approx([-2, -3], abs=0.02)


def test_an_allowance_covers_the_first_kwh_and_not_the_dearest(solve):
    """The 2 free kWh go in the first hour, and the second hour's cost 0.5 each."""
    given = problem([0.1, 0.5], load=2, soc=0, max_charge_kw=0)
    assert solve(with_allowance(given, IMPORTED, [0, 0], price=0, energy_kwh=2)).outcome.costs.total == approx(1)


def test_only_the_days_pv_is_sold_and_the_credit_ends_at_midnight(solve):
    """A full battery may sell the 1 kWh of credit and the 2 of PV, at the best price of that day."""
    given = problem([0.9] * 3, [0.1, 0.4, 0.8], pv=[2, 0, 0], soc=0.7, terminal=0.05, export_only_solar=True)
    assert solve(solar_only(given, [0, 0, 1], unsold_kwh=1)).outcome.grid_kw[0] == approx([0, -3, 0], abs=0.02)


def test_a_peak_counts_only_in_its_periods(solve):
    """The 9 kW of the first hour are free, and 2 kWh take the evening from 5 to 4 kW."""
    given = problem([0.2] * 3, load=[7, 5, 5], soc=0, capacity_kwh=2)
    plan = solve(replace(given, peak=PeakCharge(np.array([10.0]), np.zeros(1), np.array([[False, True, True]]))))
    assert plan.outcome.costs.peak_charges == approx(40, abs=0.1)


@pytest.mark.parametrize(("usual_price", "peak_kw"), [([0.1, 0.3], 2), ([0.3, 0.3], 1)])
def test_a_gain_that_comes_daily_pays_for_a_peak_and_a_single_one_does_not(solve, usual_price, peak_kw):
    """A kW more in the cheap hour saves 0.2 a day, which is 4 in 20 days, and costs 3 once."""
    usual = UsualDays(np.array([usual_price]), np.zeros((1, 2)), repeats=20)
    given = replace(problem([0.1, 0.3], load=1, soc=0), peak=PeakCharge(np.array([3.0]), np.zeros(1), usual=usual))
    plan = solve(given)
    assert (plan.outcome.grid_kw.max(), plan.outcome.costs.peak_charges) == approx((peak_kw, 3 * peak_kw), abs=0.05)


def test_the_old_months_peak_is_not_free_in_the_new_month(solve):
    """The cheap hour is July's. The battery fills under June's 8 kW, and spreads 4 kWh over July's two hours."""
    given = problem([0.3, 0.1, 0.3], load=[1, 3, 5], soc=0, capacity_kwh=4)
    plan = solve(replace(given, peak=PeakCharge(np.array([10.0]), np.array([8.0]), turn=1)))
    assert plan.outcome.grid_kw[0] == approx([5, 2, 2], abs=0.02)
    assert (plan.outcome.costs.peak_charges, plan.outcome.costs.idle) == approx((20, 2.1 + 50), abs=0.2)


def test_a_car_charges_under_the_old_months_peak_and_not_in_the_new_months_cheap_hour(solve):
    given = problem([0.3, 0.3, 0.1], load=1, soc=0, max_charge_kw=0)
    given = replace(given, peak=PeakCharge(np.array([10.0]), np.array([8.0]), turn=2))
    assert solve(with_car(given, 7, 7, hours=3)).loads.load_kw[0, 2] == approx(0, abs=1e-3)


def test_a_daily_gain_pays_for_the_new_months_peak_before_the_month_has_begun(solve):
    """As on any day, a kW more in the cheap hour saves 4 in 20 days, and costs 3 once."""
    usual = UsualDays(np.array([[0.3, 0.1, 0.3]]), np.zeros((1, 3)), repeats=20)
    peak = PeakCharge(np.array([3.0]), np.array([8.0]), usual=usual, turn=1)
    plan = solve(replace(problem([0.3, 0.1, 0.3], load=1, soc=0), peak=peak))
    assert plan.outcome.grid_kw[0] == approx([1, 2, 0], abs=0.05)


def test_a_car_is_off_or_at_its_least_power(solve):
    plan = solve(with_car(problem([0.1, 0.2, 0.3], soc=0, max_charge_kw=0), 9, 7, hours=3, min_kw=3))
    assert plan.loads.load_kw[0] == approx([6, 3, 0], abs=1e-4)


def test_a_need_below_a_slot_at_the_least_power_runs_at_that_power_and_then_stops(solve):
    plan = solve(with_car(problem([0.1, 0.2], soc=0, max_charge_kw=0), 1, 7, hours=2, min_kw=4))
    start = plan.problem.slots.start
    assert [plan.loads.power_at(start + minutes * 60)[0] for minutes in (0, 14, 16, 70)] == [4, 4, 0, 0]
    assert plan.outcome.shortfalls == ()


def test_cars_on_a_tight_feeder_take_turns_at_their_least_power(solve):
    given = problem([0.1, 0.2, 0.3], soc=0, max_charge_kw=0, site=range(3), feeders=[(5, 5)])
    plan = solve(with_car(given, 4, 4, hours=3, min_kw=4))
    assert np.sort(plan.loads.load_kw) == approx(np.array([[0, 0, 4]] * 3), abs=1e-4)
    assert plan.outcome.shortfalls == ()


def test_a_battery_covers_the_house_but_not_a_car_that_may_not_use_it(solve):
    plan = solve(with_car(problem([0.3] * 3, load=1.5, soc=1, terminal=0.1), 6, 3, hours=2, may_use_battery=False))
    assert plan.schedule.battery_kw[0] == approx([1.5] * 3, abs=1e-3)


def test_a_car_leaves_the_pv_to_a_battery_that_may_not_buy(solve):
    given = problem([0.3, 0.1, 0.6], 0.05, load=[0, 0, 3], pv=[3, 0, 0], soc=0, may_charge_from_grid=False)
    assert solve(with_car(given, 3, 3, hours=2)).loads.load_kw[0] == approx([0, 3, 0], abs=1e-4)


def test_a_car_may_run_where_it_turns_an_export_limits_cut_into_an_inverters(solve):
    given = problem([0.3], pv=6, soc=1, export_limit_kw=1, curtails_at_export_limit=True, inverter_limit_kw=3)
    assert solve(with_car(given, 4, 4, hours=1)).loads.load_kw[0] == approx([4])


def test_a_car_takes_the_pv_that_would_break_an_export_limit(solve):
    given = problem([0.3, 0.01], 0.2, pv=[5, 0], soc=1, export_limit_kw=2)
    assert solve(with_car(given, 3, 3, hours=2)).outcome.shortfalls == ()


def test_of_two_cars_on_one_fuse_the_one_that_leaves_early_goes_first(solve):
    given = problem([0.1, 0.1, 0.2, 0.2], soc=0, max_charge_kw=0, import_limit_kw=7)
    columns = ([0, 0], ["late", "early"], [7.0] * 2, [14.0] * 2, [np.inf] * 2, [0.0] * 2, [14_400.0, 7200.0], [127] * 2)
    needs = Needs.of(Loads(*map(np.array, columns)), given.slots, ZoneInfo("UTC"), given.slots.start)
    assert solve(replace(given, needs=needs)).loads.load_kw == approx(np.array([[0, 0, 7, 7], [7, 7, 0, 0]]), abs=1e-4)


def test_a_car_that_does_not_fit_below_the_peak_raises_it_evenly(solve):
    given = problem([0.1, 0.2, 0.2], soc=0, max_charge_kw=0)
    given = replace(given, peak=PeakCharge(np.array([10.0]), np.array([2.0])))
    assert solve(with_car(given, 9, 7, hours=3)).loads.load_kw[0] == approx([3, 3, 3], abs=1e-3)


def test_a_car_raises_the_peak_by_no_more_than_its_least_power_needs(solve):
    given = replace(problem([0.2] * 16, soc=0, max_charge_kw=0), peak=PeakCharge(np.array([10.0]), np.zeros(1)))
    assert solve(with_car(given, 4, 7, hours=16, min_kw=2)).outcome.grid_kw.max() == approx(2, abs=1e-3)


def test_a_car_leaves_the_battery_its_part_of_the_fuse_in_the_cheap_hours(solve):
    """Each of the two hours has 3 kW for the car and 4 for the battery."""
    plan = solve(with_car(problem([0.1, 0.1], soc=0, terminal=0.3, max_charge_kw=4, import_limit_kw=7), 6, 7, hours=2))
    assert plan.outcome.grid_kw[0] == approx([7, 7], abs=1e-3)


def test_a_car_that_needs_the_whole_fuse_comes_before_a_battery_below_its_floor(solve):
    plan = solve(with_car(problem([0.2, 0.2], soc=0, min_soc=0.2, import_limit_kw=7), 7, 7, hours=1))
    assert (plan.outcome.shortfalls, plan.outcome.energy_kwh[0, -1]) == ((), approx(2, abs=1e-3))


@pytest.mark.parametrize(
    ("given", "battery_kw", "curtailed_kw", "fault"),
    [
        (problem([0.1], pv=8, inverter_limit_kw=5), 0, 0, "PV is counted that the inverter cuts"),
        (problem([0.1], pv=8, inverter_limit_kw=5), 0, 4, "curtailment exceeds what can be curtailed"),
        (problem([0.1], pv=5, inverter_limit_kw=5), 1, 1, "a discharge takes the place of PV"),
        (problem([0.1], inverter_limit_kw=3), 4, 0, "inverter_limit_kw is exceeded"),
        (problem([0.1], pv=1, inverter_input_limit_kw=2), -3.5, 0, "inverter_input_limit_kw is exceeded"),
        (problem([0.1], pv=3, may_charge_from_grid=False, pv_curtailable=True), -2, 2, "charges from the grid"),
        (problem([0.1], load=1, may_export_from_battery=False), 2, 0, "exports from the battery"),
        (replace(problem([0.1], load=4), unbacked_kw=np.array([[3.0]])), 2, 0, "feeds a load that may not use it"),
        (solar_only(problem([0.1], pv=1, export_only_solar=True), [0]), 1, 0, "more than its PV has made"),
        (replace(problem([0.1]), held=np.array([[True]])), -1, 0, "leaves the power that is fixed for it"),
        (problem([0.1], charge_taper=[(0.6, 1)]), -2, 0, "the taper is exceeded"),
        (problem([0.1], running_loss_kw=0.2), 4.9, 0, "the floor is crossed"),
    ],
)
def test_the_replay_refuses_a_schedule_that_breaks_a_term(given, battery_kw, curtailed_kw, fault):
    schedule = Schedule(np.array([[battery_kw * 1.0]]), np.array([[curtailed_kw * 1.0]]), {}, {})
    assert fault in "; ".join(replay(given, schedule).faults)


def test_auto_gives_a_day_of_a_battery_with_a_taper_and_a_running_loss_to_the_sweep():
    given = problem([0.2] * 96, step_s=900, running_loss_kw=0.05, charge_taper=[(0.8, 1)])
    assert solved(given, solver="auto").solution.solver == "sweep"


def losses(seeds, **kind):
    """Each as a share of the MILP's value. `solved` fails on a plan that did not pass its replay."""
    for seed in seeds:
        given = real_homes(seed, **kind)
        exact, swept = solved(given), solved(given, solver="sweep", highs_s=2, estimating=False)
        assert missed_kwh(swept) == approx(missed_kwh(exact), rel=0.01, abs=0.01), seed
        best = exact.outcome.costs.value
        yield (best - swept.outcome.costs.value) / max(abs(best), 0.1)


def test_with_any_mix_of_terms_both_solvers_pass_the_replay_and_agree_within_a_percent():
    found = list(losses(range(60), most_sites=1))
    assert np.mean(found) < 0.01
    assert min(found) > -0.01


def test_they_also_do_so_in_fleets_that_sell_bands_on_a_tight_feeder():
    found = list(losses(range(30), coupled=True))
    assert np.mean(found) < 0.01
    assert min(found) > -0.01


def test_with_no_help_from_highs_the_sweep_passes_the_replay_and_estimates_its_gap():
    for seed in range(200, 240):
        assert solved(real_homes(seed, coupled=seed % 2), solver="sweep", estimating=seed < 205).outcome.faults == ()
    assert solved(real_homes(200), solver="sweep").gap < 0.1
