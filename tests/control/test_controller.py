from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.support.build import MONDAY, fleet, problem, product, solved
from tests.support.problems import random_problem
from vpp.control.bands import planned_bands
from vpp.control.compliance import Compliance
from vpp.control.controller import Controller
from vpp.control.state import FleetState
from vpp.control.timing import Timing
from vpp.model.aging import Segment
from vpp.model.fleet import market_bit
from vpp.model.loads import NO_LOADS
from vpp.model.obligations import Obligations
from vpp.model.row_map import RowMap


def band(plan, slot=0):
    bands = planned_bands(plan.problem.fleet, plan, slot)
    return bands.min_kw[0], bands.max_kw[0]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (problem([0.3], sell=0.05, load=1, terminal=0.15), (-5, 5)),
        (problem([0.3], sell=0.2, load=1, terminal=0.15, soc=0.05), (-5, 5)),
        (problem([0.1], sell=0.05, load=1, terminal=0.15, soc=0.8), (-5, -2)),
        (problem([0.5], sell=0.4, load=1, terminal=0.15, soc=0.3), (3, 5)),
        (problem([0.2], sell=0.05, load=1, terminal=0.2, aging=(Segment(np.inf, 0.02),)), (-5, 0)),
        (problem([0.3], sell=0.2, load=1, terminal=0.2, aging=(Segment(np.inf, 0.02),)), (0, 5)),
        (problem([0.3], load=1, terminal=0.2, aging=(Segment(0.2, 0.02), Segment(np.inf, 0.15))), (-5, 2)),
    ],
    ids=["follow", "tie", "grid-charge", "sell", "keep", "export-surplus", "gentle-only"],
)
def test_a_band_allows_what_pays(given, expected):
    assert band(solved(given)) == approx(expected)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_planned_power_is_always_inside_its_band(seed):
    plan = solved(random_problem(seed))
    for slot, power_kw in enumerate(plan.schedule.battery_kw.T):
        bands = planned_bands(plan.problem.fleet, plan, slot)
        assert ((bands.min_kw <= power_kw) & (power_kw <= bands.max_kw)).all()


def state(seconds, grid_kw=(1,), pv_kw=0.0, soc=0.5, battery_kw=0.0):
    """One battery a site. A site whose grid power is NaN is silent."""
    grid_kw = np.array(grid_kw, dtype=float)
    heard, blank = ~np.isnan(grid_kw), grid_kw * 0
    return FleetState(
        MONDAY + seconds,
        heard,
        heard | True,
        heard,
        blank,
        grid_kw,
        blank + pv_kw,
        blank + soc,
        blank + battery_kw,
        *[blank * np.nan] * 4,
    )


def controlling(given):
    return Controller(given.fleet, Timing(), epoch=9), solved(given)


def test_a_command_is_sent_once_refreshed_in_time_and_changed_at_the_next_slot():
    controller, plan = controlling(problem([0.1, 0.5], load=[0, 4], soc=0))
    sent = {s: c["home-0"] for s in range(0, 3602, 2) if (c := controller.step(state(s), plan))}
    assert list(sent) == list(range(0, 3601, 60))
    assert (sent[0].epoch, sent[0].expires, sent[60].seq - sent[0].seq) == (9, MONDAY + 300, 1)
    assert (sent[3540].batteries[0].max_kw, sent[3600].batteries[0].max_kw > 0) == (approx(-4), True)


def test_batteries_are_released_when_the_plan_runs_out():
    controller, plan = controlling(problem([0.3]))
    controller.step(state(3598), plan)
    assert not controller.step(state(3600), plan)["home-0"].live(MONDAY + 3600)
    assert not controller.step(state(3602), plan)


def test_a_silent_site_is_released_and_the_others_go_on():
    controller, plan = controlling(problem([0.3], site=(0, 1)))
    controller.step(state(0, (1, 1)), plan)
    sent = controller.step(state(60, (1, np.nan)), plan)
    assert {site: command.live(MONDAY + 60) for site, command in sent.items()} == {"home-0": True, "home-1": False}


def test_a_site_with_no_plan_follows_its_meter_within_seconds():
    controller = Controller(fleet(import_limit_kw=7), Timing(), epoch=1)
    assert not controller.step(state(0), None)
    command = controller.step(state(4), None)["home-0"]
    assert (command.batteries[0].min_kw, command.batteries[0].max_kw, command.import_limit_kw) == (-5, 5, 7)


def test_a_site_that_has_only_just_appeared_keeps_its_band_through_a_reload():
    controller, plan = controlling(given := problem([0.1], terminal=0.3))
    before = controller.step(state(0), plan)["home-0"]
    heir = controller.successor(given.fleet, RowMap.of(given.fleet, given.fleet), NO_LOADS, np.array([], int))
    after = heir.step(state(1), None)["home-0"]
    assert (after.live(MONDAY + 1), after.batteries) == (True, before.batteries)


def test_a_feeder_is_held_on_measured_load_by_charging_less_and_then_discharging():
    controller, plan = controlling(problem([0.1], terminal=0.3, site=(0, 1), feeders=[(10, 10)]))

    def highest_needed(seconds, load_kw):
        sent = controller.step(state(seconds, (load_kw, load_kw)), plan)
        return [np.clip(0, c.batteries[0].min_kw, c.batteries[0].max_kw) for c in sent.values()]

    assert [highest_needed(*step) for step in ((0, 0), (2, 3), (4, 7), (6, 0))] == [
        [-5, -5],
        [-2, -2],
        [2, 2],
        [-5, -5],
    ]


def test_a_hybrid_inverter_is_held_on_measured_pv():
    controller, plan = controlling(problem([0.5], sell=0.4, soc=1, inverter_limit_kw=6))
    assert controller.step(state(0, (-4,), pv_kw=4), plan)["home-0"].batteries[0].max_kw == approx(2)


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
    controller, plan = controlling(problem([0.3], soc=1, terminal=0.2, pv_curtailable=True, **given))
    command = controller.step(state(0, (-4,), pv_kw=6, soc=1), plan)["home-0"]
    assert command.pv_limit_kw == (limit_kw and approx(limit_kw))


@pytest.mark.parametrize("award_kw", [0, 3, 8])
def test_commanded_bands_sum_to_the_award_whatever_the_plan_holds_and_leave_room_for_it(award_kw):
    controller, plan = controlling(
        problem([0.3], terminal=0.15, site=(0, 1), products=[product("regulation", [0.05], 2)])
    )
    assert plan.band_kw("regulation").sum() > 8
    bands = [c.batteries[0] for c in controller.step(state(0, (1, 1)), plan, Obligations(award_kw)).values()]
    assert sum(band.regulation_kw for band in bands) == approx(award_kw, abs=1e-3)
    assert all(max(band.max_kw, -band.min_kw) + band.regulation_kw <= 5 + 1e-3 for band in bands)


@pytest.mark.parametrize(("soc", "sign"), [(0.08, -1), (0.92, 1)])
def test_base_power_restores_the_backing_that_the_signal_drained(soc, sign):
    controller, plan = controlling(problem([0.3], terminal=0.15))
    (band,) = controller.step(state(0, soc=soc), plan, Obligations(4, regulation_backing_h=0.25))["home-0"].batteries
    assert (band.regulation_kw, np.clip(0, band.min_kw, band.max_kw)) == approx((4, 0.8 * sign))


@pytest.mark.parametrize("soc", [0, 1])
def test_a_band_moves_from_an_empty_or_a_full_battery(soc):
    controller, plan = controlling(problem([0.3], terminal=0.15, site=(0, 1)))
    controller.step(state(0, (1, 1)), plan, Obligations(4))
    sent = controller.step(state(2, (1, 1), soc=np.array([soc, 0.5])), plan, Obligations(4))
    assert [command.batteries[0].regulation_kw for command in sent.values()] == approx([0, 4])


def test_bands_do_not_move_onto_a_feeder_that_cannot_carry_them():
    controller, plan = controlling(problem([0.3], terminal=0.15, site=(0, 1), feeder=[0, -1], feeders=[(9, 1)]))
    controller.step(state(0, (1, np.nan)), plan, Obligations(reserve_kw=5))
    assert controller.delivery.reserve_band_kw == approx(2)


def test_a_new_plan_cannot_recharge_against_a_call():
    controller, covering = controlling(problem([0.3], terminal=0.15))
    controller.step(state(0), covering, Obligations(reserve_kw=3))
    controller.step(state(2, (0,), battery_kw=1), covering, Obligations(reserve_kw=3, call=1))
    charging = solved(problem([0.01], terminal=0.5))
    (band,) = controller.step(state(4, (-3,), battery_kw=4), charging, Obligations(reserve_kw=3, call=1))[
        "home-0"
    ].batteries
    assert (band.min_kw, band.reserve_kw) == approx((1, 3))


@pytest.mark.parametrize(
    ("battery_kw", "soc", "fails"), [(-4, 0.5, False), (0, 0.5, True), (4, 0.5, True), (-1, 0.97, False)]
)
def test_a_site_that_stays_outside_its_band_is_barred_from_the_markets_for_a_while(battery_kw, soc, fails):
    given = problem([0.1, 0.5], load=[0, 4], soc=0)
    (controller, plan), compliance, failed_at = controlling(given), Compliance(given.fleet, Timing()), []
    for seconds in range(0, 120, 2):
        now = state(seconds, battery_kw=battery_kw, soc=soc)
        failed_at += [seconds] * len(compliance.judge(now, controller.outbox))
        controller.step(now, plan)
    assert [50 <= seconds <= 60 for seconds in failed_at] == [True] * fails
    assert given.fleet.sites.without(compliance.applied_to(now).barred).enrolled_in("reserve")[0] != fails
    assert not compliance.applied_to(state(1100)).barred.any()


def test_a_barred_sites_share_of_an_award_goes_to_the_others():
    controller, plan = controlling(problem([0.3], site=(0, 1), terminal=0.1))
    now = replace(state(0, grid_kw=(0, 0)), barred=np.array([market_bit("regulation"), 0]))
    commands = controller.step(now, plan, Obligations(regulation_kw=2))
    assert [command.batteries[0].regulation_kw for command in commands.values()] == [0, 2]
