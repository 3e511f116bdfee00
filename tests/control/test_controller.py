from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from tests.support.build import MONDAY, fleet, problem, product, solved
from tests.support.stepping import Stepper
from vpp.model.rows import RowMap
from vpp.trading.activations import Call


def test_a_command_is_sent_once_refreshed_in_time_and_changed_at_the_next_slot():
    step = Stepper(problem([0.1, 0.5], load=[0, 4], soc=0))
    sent = {s: c["home-0"] for s in range(0, 3602, 2) if (c := step(s, -3, battery_kw=-4))}
    assert list(sent) == list(range(0, 3601, 60))
    assert (sent[0].epoch, sent[0].expires, sent[60].seq - sent[0].seq) == (9, MONDAY + 300, 1)
    assert (sent[3540].batteries[0].max_kw, sent[3600].batteries[0].max_kw > 0) == (approx(-4), True)


def test_when_the_plan_runs_out_a_battery_is_released_unless_a_limit_needs_it():
    step = Stepper(problem([0.3], site=(0, 1), feeder=[-1, 0], feeders=[(9, 9)]))
    step(3598)
    assert [command.live(MONDAY + 3600) for command in step(3600).values()] == [False, True]
    assert not step(3602)


def test_a_silent_site_is_released_and_the_others_go_on():
    step = Stepper(problem([0.3], site=(0, 1)))
    step(0)
    sent = step(60, (1, np.nan))
    assert {site: command.live(MONDAY + 60) for site, command in sent.items()} == {"home-0": True, "home-1": False}


def test_a_site_with_no_plan_follows_its_meter_within_seconds():
    step = Stepper(fleet=fleet(import_limit_kw=7))
    assert not step(0)
    command = step(4)["home-0"]
    assert (command.batteries[0].min_kw, command.batteries[0].max_kw, command.import_limit_kw) == (-5, 5, 7)


def test_a_site_that_has_only_just_appeared_keeps_its_band_through_a_reload():
    step = Stepper(given := problem([0.1], terminal=0.3))
    before = step(0)["home-0"]
    step.step.serve(step.portfolio, RowMap.between(given.fleet, replace(given.fleet, version=1)))
    after = step(1)["home-0"]
    assert (after.live(MONDAY + 1), after.batteries) == (True, before.batteries)


def test_a_feeder_is_held_on_measured_load_by_charging_less_and_then_discharging():
    step = Stepper(problem([0.1], terminal=0.3, site=(0, 1), feeders=[(10, 10)]))

    def highest_needed(seconds, load_kw):
        return [np.clip(0, c.batteries[0].min_kw, c.batteries[0].max_kw) for c in step(seconds, load_kw).values()]

    found = [highest_needed(*each) for each in ((0, 0), (2, 3), (4, 7), (6, 0))]
    assert found == [[-5, -5], [-2, -2], [2, 2], [-5, -5]]


def test_a_hybrid_inverter_is_held_on_measured_pv():
    step = Stepper(problem([0.5], sell=0.4, soc=1, inverter_limit_kw=6))
    assert (step(0, -4, pv_kw=4)["home-0"].batteries[0].max_kw, step.bound_by) == (approx(2), ["inverter"])


@pytest.mark.parametrize(
    ("given", "limit_kw"),
    [
        ({"sell": 0.05}, None),
        ({"sell": -0.1}, 2),
        ({"sell": 0.05, "export_limit_kw": 3}, 5),
        ({"sell": 0.05, "feeders": [(99, 1)]}, 3),
    ],
)
def test_pv_that_nobody_forecast_is_curtailed_only_as_far_as_needed(given, limit_kw):
    step = Stepper(problem([0.3], soc=1, terminal=0.2, pv_curtailable=True, **given))
    assert step(0, -4, pv_kw=6, soc=1)["home-0"].pv_limit_kw == (limit_kw and approx(limit_kw, abs=1e-3))


@pytest.mark.parametrize("award_kw", [0, 3, 8])
def test_commanded_bands_sum_to_the_award_whatever_the_plan_holds_and_leave_room_for_it(award_kw):
    step = Stepper(problem([0.3], terminal=0.15, site=(0, 1), products=[product("regulation", [0.05], 2)]))
    assert step.step.plan.band_kw("regulation").sum() > 8
    step.award(regulation=award_kw)
    bands = [command.batteries[0] for command in step(0).values()]
    assert sum(band.regulation_kw for band in bands) == approx(award_kw, abs=1e-3)
    assert all(max(band.max_kw, -band.min_kw) + band.regulation_kw <= 5 + 1e-3 for band in bands)


@pytest.mark.parametrize(("soc", "sign"), [(0.08, -1), (0.92, 1)])
def test_base_power_restores_the_backing_that_the_signal_drained(soc, sign):
    step = Stepper(problem([0.3], terminal=0.15), backing_h=0.25)
    step.award(regulation=4)
    (band,) = step(0, soc=soc)["home-0"].batteries
    assert (band.regulation_kw, np.clip(0, band.min_kw, band.max_kw)) == approx((4, 0.8 * sign))


@pytest.mark.parametrize("soc", [0, 1])
def test_a_band_moves_from_an_empty_or_a_full_battery(soc):
    step = Stepper(problem([0.3], terminal=0.15, site=(0, 1)))
    step.award(regulation=4)
    step(0)
    assert [command.batteries[0].regulation_kw for command in step(2, soc=[soc, 0.5]).values()] == approx([0, 4])


def test_bands_do_not_move_onto_a_feeder_that_cannot_carry_them():
    step = Stepper(problem([0.3], terminal=0.15, site=(0, 1), feeder=[0, -1], feeders=[(9, 1)]))
    step.award(reserve=5)
    step(0, (1, np.nan))
    (band,) = step.step.controller.outbox.in_force["home-0"].batteries
    assert (band.reserve_kw, band.max_kw) == approx((2.5, -0.5))  # it leans by a tenth of its rating, and exports 1 kW


def test_a_new_plan_cannot_recharge_against_a_call():
    step = Stepper(problem([0.3], terminal=0.15))
    step.award(reserve=3)
    step(0)
    step.step.trader.activations.take_call(Call(MONDAY, MONDAY + 600, 1))
    step(2, 0, battery_kw=1)
    step.step.plan = solved(problem([0.01], terminal=0.5))
    (band,) = step(4, -3, battery_kw=4)["home-0"].batteries
    assert (band.min_kw, band.reserve_kw) == approx((1, 3))


@pytest.mark.parametrize(
    ("battery_kw", "soc", "fails"), [(-4, 0.5, False), (0, 0.5, True), (4, 0.5, True), (-1, 0.97, False)]
)
def test_a_site_that_stays_outside_its_band_is_barred_from_the_markets_for_a_while(battery_kw, soc, fails):
    step, distrusted_at = Stepper(problem([0.1, 0.5], load=[0, 4], soc=0)), []
    for seconds in range(0, 120, 2):
        step(seconds, battery_kw=battery_kw, soc=soc)
        distrusted_at += [seconds] * (not step.last.capability.dependable[0])
    assert [50 <= seconds <= 60 for seconds in distrusted_at[:1]] == [True] * fails
    assert step.last.capability.disobedient[0] == fails
    assert step.step.evidence(MONDAY + 118).capability(MONDAY + 1100).dependable[0]


def test_the_share_of_a_site_that_cannot_follow_a_signal_goes_to_the_others():
    step = Stepper(problem([0.3], site=(0, 1), terminal=0.1))
    step.award(regulation=2)
    assert [command.batteries[0].regulation_kw for command in step(0, 0, can_regulate=[0, 1]).values()] == [0, 2]
