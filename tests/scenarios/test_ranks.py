"""Who outranks whom: a scenario for each row of the table in docs/control.md. A home draws 1 kW unless it is set."""

import pytest
from pytest import approx

from tests.scenarios.conftest import BATTERY
from tests.support.cues import EVENT, about, act, floors, opt_out, override, site_pages
from vpp.connectors.desk_notices import DeskNotices

NO_EXPORT = {"street": {"export_limit_kw": 0}}
SOLVERS = pytest.mark.parametrize("solver", ["milp", "sweep"])


def planning(solver):
    return {"interval": "5min", "horizon": "30min", "solver": solver}


def test_an_override_of_a_site_that_has_opted_out_is_refused_with_the_reason(files, replies):
    steps = [opt_out("10s", "home-1"), override("20s", "home-1", -3, until="31s")]
    files.holds(steps, [{"from": "12s", "site": "home-1", "commanded": False}])
    assert (replies[1].status_code, "electrician" in replies[1].json()["detail"]) == (409, True)


def test_an_opt_out_ends_an_override(files):
    steps = [
        override("10s", "home-1", -3),
        opt_out("30s", "home-1"),
        {"at": "1min", "post": "/api/sites/home-1/resume"},
    ]
    expect = [{"at": "20s", "site": "home-1", "battery_kw": about(-3)}, {"from": "32s", "battery_kw": about(2)}]
    files.holds(steps, expect)


@SOLVERS
def test_an_uncommanded_site_counts_with_its_measured_power_and_the_others_make_up_for_it(files, solver):
    """Home 2 covers its own 3 kW, so the feeder has no room for home 1's export."""
    files.configure(feeders=NO_EXPORT, planning=planning(solver))
    steps = [{"at": "0s", "site": "home-2", "load_kw": 3}, override("10s", "home-1", 5), opt_out("30s", "home-2")]
    files.holds(steps, [{"from": "45s", "grid_kw": {"min": -0.1}}, {"no_alarm": "overload"}])


def test_a_silent_site_counts_with_its_forecast(files):
    """Home 1 is empty and draws 4 kW. Home 2 would rest, and has to keep the feeder's 3 kW for both."""
    files.configure(feeders={"street": {"import_limit_kw": 3}})
    steps = [{"at": "0s", "site": "home-1", "soc": 0.1, "load_kw": 4}, override("0s", "home-2", 0)]
    steps += [{"at": "1min", "site": "home-1", "fault": "silence"}]
    files.holds(steps, [{"from": "20s", "grid_kw": about(3, 0.2)}, {"at": "3min", "alarm": "silent_site"}], "4min")


def test_a_battery_that_disobeys_is_made_up_for_by_the_others(files):
    files.configure(feeders={"street": {"import_limit_kw": 4}}, sites=[files.site(f"home-{n}") for n in (1, 2)])
    steps = [floors("0s", 1), {"at": "20s", "site": "home-1", "fault": "ignore-writes"}, {"at": "30s", "load_kw": 3}]
    files.holds(steps, [{"from": "2min", "grid_kw": {"max": 4.1}}], "3min")


def test_a_pause_keeps_a_limit_and_an_event(files):
    files.configure(
        markets={"events": {"peak": EVENT | {"reduction_kw": 6}}}, feeders={"street": {"export_limit_kw": 3}}
    )
    files.holds([act("20s", "pause")], [{"from": "10s", "grid_kw": about(-3)}])


def test_a_pause_keeps_an_award_and_stops_new_offers(files):
    files.selling("reserve")
    steps = [act("330s", "pause"), {"at": "6min", "call": 1}]
    expect = [{"from": "370s", "to": "10min", "grid_kw": about(-4)}, {"from": "610s", "grid_kw": about(0)}]
    files.holds(steps, expect, "11min")


def test_a_release_hands_every_battery_back_and_says_what_is_missed(files, replies):
    files.selling("reserve")
    files.holds(
        [act("570s", "release")],
        [{"from": "575s", "commanded": False}, {"at": "590s", "alarm": "missed_award"}],
        "10min",
    )
    assert replies[0].json()["given_up"] == [
        "The reserve award of 4 kW from 16:05 to 16:10 is at least 4.0 kW short.",
        "The reserve award of 4 kW from 16:10 to 16:15 is at least 4.0 kW short.",
        "The limits of feeder street are no longer kept.",
    ]


@SOLVERS
@pytest.mark.parametrize("order", [override("10s", "home-1", -5), floors("10s", 1)], ids=["override", "floors"])
def test_a_limit_outranks_an_order(files, solver, order):
    files.configure(feeders={"street": {"import_limit_kw": 1}}, planning=planning(solver), sites=[files.site("home-1")])
    pages = files.watch(
        [order, {"at": "1min", "load_kw": 3}], "2min", site_pages, [{"from": "12s", "grid_kw": about(1)}]
    )
    page = pages[100]["home-1"]
    assert (page.batteries[0].bound_by, page.battery_kw) == ("feeder_limit", approx(2, abs=0.05))
    assert "keeps feeder street within its limit" in page.why


def test_bands_move_away_from_an_order_and_the_rest_is_a_shortfall(files, replies, monkeypatch):
    told, send = [], DeskNotices.send
    monkeypatch.setattr(DeskNotices, "send", lambda self, *notice: told.append(notice) or send(self, *notice))
    files.selling("reserve")
    steps = [override("320s", "home-1", 1), {"at": "330s", "call": 1}, override("7min", "home-2", 1)]
    expect = [
        {"from": "340s", "to": "7min", "site": "home-2", "grid_kw": about(-4)},
        {"to": "7min", "no_alarm": "missed_award"},
        {"from": "425s", "alarm": "missed_award"},
    ]
    files.holds(steps, expect, "450s")
    assert [len(reply.json()["given_up"]) for reply in replies] == [0, 1]
    assert [fields["shortfall_kw"] for topic, _, fields, _ in told if topic == "shortfall"] == [4]


@pytest.mark.parametrize(
    ("site", "feeder", "grid_kw"),
    [({}, {"export_limit_kw": 0}, 0), ({"export_limit_kw": 1}, {}, -1), ({"inverter_limit_kw": 3}, {}, -2)],
    ids=["feeder", "site", "inverter"],
)
def test_a_limit_outranks_an_events_reduction_and_the_unmet_energy_is_reported(files, site, feeder, grid_kw):
    event = {"events": {"peak": EVENT | {"reduction_kw": 4}}}
    files.configure(
        markets=event, feeders={"street": {"import_limit_kw": 50} | feeder}, sites=[files.site("home-1", **site)]
    )
    seen = files.watch([], "362s", lambda service: service.last.ailments, [{"from": "10s", "grid_kw": about(grid_kw)}])
    (fault,) = seen[360]
    unmet_kwh = float(fault.detail.partition("; ")[2].split()[0])
    assert (fault.kind, fault.subject, unmet_kwh) == ("shortfall", "peak", approx((3 + grid_kw) / 10, abs=0.011))


@pytest.mark.parametrize("mode", ["resume", "pause", "release"])
def test_a_limit_that_cannot_be_kept_is_an_alarm_that_names_it_and_the_measured_flow(files, mode):
    files.configure(feeders={"street": {"import_limit_kw": 3}})
    steps = [act("10s", mode), {"at": "20s", "load_kw": 8, "for": "1min"}]
    expect = [{"from": "30s", "to": "80s", "battery_kw": about(10)}, {"from": "90s", "no_alarm": "overload"}]
    alarm = files.watch(steps, "2min", lambda service: service.parts.alarms.active, expect)[60]["overload"]
    assert (alarm.severity, alarm.subjects) == ("critical", ("street",))
    assert alarm.detail == "feeder street imports 6.0 kW against its limit of 3 kW"


@SOLVERS
def test_curtailment_holds_a_feeder_through_each_plan_and_no_home_buys_what_its_roof_would_give(files, solver):
    sites = [files.site(f"home-{n}", pv_curtailable=True) for n in (1, 2, 3)]
    files.configure(feeders=NO_EXPORT, planning=planning(solver), sites=sites)
    steps = [{"at": "0s", "soc": 1, "load_kw": 0.5, "pv_kw": 6}, {"at": "0s", "site": "home-3", "soc": 0.3}]
    steps += [act("40s", "replan"), act("2min", "pause"), act("3min", "resume")]
    expect = [{"from": "10s", "grid_kw": about(0, 0.15)}, {"from": "10s", "site": "home-3", "grid_kw": {"max": 0.1}}]
    pages = files.watch(
        steps, "6min", site_pages, [*expect, {"from": "10s", "site": "home-3", "battery_kw": about(-5)}]
    )
    assert pages[100]["home-1"].why == "It is resting: it is full. Its PV is held to 0.5 kW."


PAIR = [BATTERY, BATTERY | {"max_charge_kw": 3, "max_discharge_kw": 3, "initial_soc": 0.1}]
LOAD = {"at": "0s", "load_kw": 1, "pv_kw": 0}


def test_an_override_goes_to_the_battery_that_can_give_it(files):
    files.configure(sites=[files.site("home", batteries=PAIR)])
    files.holds([LOAD, override("10s", "home", 4)], [{"from": "12s", "battery_kw": about(4)}], still=False)


def test_a_raised_floor_that_a_permission_forbids_leaves_the_other_battery_to_cover_the_load(files):
    files.configure(sites=[files.site("home", batteries=PAIR, may_charge_from_grid=False)])
    pages = files.watch(
        [LOAD, floors("10s", 0.3)], "1min", site_pages, [{"from": "4s", "grid_kw": about(0)}], still=False
    )
    assert pages[50]["home"].batteries[1].bound_by == "permission"


def test_a_curtailed_site_that_falls_silent_counts_with_all_its_pv(files):
    sites = [files.site(name, pv_curtailable=True) for name in "ab"]
    files.configure(feeders={"street": {"export_limit_kw": 6}}, sites=sites)
    steps = [{"at": "0s", "soc": 1, "pv_kw": 6}, {"at": "1min", "site": "b", "fault": "silence"}]
    files.holds(steps, [{"from": "10s", "grid_kw": {"min": -6.1}}, {"from": "7min", "grid_kw": about(-6)}], "8min")


def test_an_order_to_discharge_at_a_curtailed_site_comes_to_rest_within_the_limits(files):
    sites = [files.site("a"), files.site("b", pv_curtailable=True, export_limit_kw=1)]
    files.configure(feeders={"street": {"export_limit_kw": 4}}, sites=sites)
    steps = [
        {"at": "0s", "soc": 1, "pv_kw": 4},
        {"at": "0s", "site": "b", "soc": 0.98, "pv_kw": 8},
        override("10s", "b", 5),
    ]
    steady = {"from": "40s", "site": "b", "battery_kw": about(0), "grid_kw": about(-1)}
    files.holds(steps, [steady, {"from": "40s", "no_alarm": "overload"}], "4min")


@SOLVERS
def test_pv_that_is_curtailed_to_nothing_stays_so_while_a_neighbour_fills_the_feeder(files, solver):
    sites = [files.site("a", pv_curtailable=True), files.site("b")]
    files.configure(feeders={"street": {"export_limit_kw": 4}}, planning=planning(solver), sites=sites)
    steps = [{"at": "0s", "soc": 1, "pv_kw": 6}, {"at": "1min", "site": "b", "pv_kw": 3}]
    files.holds(steps, [{"from": "10s", "to": "1min", "grid_kw": about(-4)}, {"from": "100s", "grid_kw": about(-4)}])


def test_a_limit_that_is_passed_at_every_other_step_raises_one_steady_alarm(files):
    files.configure(feeders={"street": {"import_limit_kw": 3}}, sites=[files.site("home")])
    surges = [{"at": f"{at_s}s", "for": "2s", "load_kw": 12} for at_s in range(10, 150, 4)]
    expect = [{"from": "100s", "to": "148s", "alarm": "overload"}, {"from": "156s", "no_alarm": "overload"}]
    files.holds(surges, expect, "3min")


@SOLVERS
def test_an_event_within_a_slot_is_served_for_its_own_minutes_only(files, solver):
    event = {"from": "2030-06-03T16:04:00Z", "to": "2030-06-03T16:06:00Z", "reduction_kw": 5}
    files.configure(markets={"events": {"peak": event}}, planning=planning(solver), sites=[files.site("home")])
    outside = [{"to": "4min", "grid_kw": {"min": -0.1}}, {"from": "364s", "grid_kw": {"min": -0.1}}]
    files.holds([], [*outside, {"from": "244s", "to": "6min", "battery_kw": about(5)}], "10min")


def test_a_site_that_is_ordered_to_charge_in_a_call_leaves_it_to_the_others_and_takes_nothing_back(files):
    files.selling("reserve", {"ramp": "10s"}, sites=[files.site(name) for name in "abc"])
    steps = [{"at": "310s", "call": 1}, override("340s", "a", -5)]
    files.holds(steps, [{"from": "350s", "site": "a", "battery_kw": about(-5)}, {"no_alarm": "missed_award"}], "7min")


def test_a_home_that_sends_watts_from_its_first_reading_does_not_drain_its_neighbour(files):
    files.configure(feeders={"street": {"import_limit_kw": 10}}, sites=[files.site("a"), files.site("b")])
    steps = [{"at": "0s", "site": "a", "soc": 0.1, "load_kw": 0.3, "misreport": {"grid_kw": 1000}}]
    expect = [{"site": "b", "grid_kw": about(0)}, {"no_alarm": "overload"}, {"from": "4s", "alarm": "bad_messages"}]
    files.holds(steps, expect, "4min")
