"""Messages that are lost, late or refused on their way through the broker."""

import pytest
from pytest import approx

from tests.support.cues import act
from vpp.web.views import STATUSES, site, site_statuses, status

OVERRIDE = {"at": "30s", "post": "/api/sites/home-1/override", "body": {"battery_kw": 3, "until": "10min"}}
MISHAPS = ("lost", "dropped", "refused")
UNREACHED = {"alarm": "unconfirmed_command"}


@pytest.fixture
def two_on_mqtt(files):
    return [files.site("home-1"), files.site("home-2")]


@pytest.mark.parametrize("in_memory", [True, False], ids=["in memory", "on sockets"])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_command_that_does_not_arrive_is_sent_again_within_seconds(files, mishap, in_memory):
    steps = [{"at": "29s", "for": "2s", "messages": mishap}, OVERRIDE]
    before = {"at": "30s", "site": "home-1", "battery_kw": {"max": 1.1}}
    after = {"from": "38s", "site": "home-1", "battery_kw": {"min": 2.9}}
    files.holds(steps, [before, after, {"from": "38s", "no_alarm": "unconfirmed_command"}], "50s", in_memory=in_memory)


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_release_that_does_not_arrive_raises_an_alarm_and_arrives_once_it_can(files, mishap, replies):
    steps = [{"at": "29s", "for": "40s", "messages": mishap}, act("30s", "release")]
    expect = [
        {"from": "44s", "to": "68s", "site": "home-1", "commanded": True, "alarm": "unconfirmed_command"},
        {"from": "84s", "commanded": False, "no_alarm": "unconfirmed_command"},
    ]
    files.holds(steps, expect)
    assert replies[0].json()["unreached_count"] == (mishap != "dropped")  # only the site can tell of a drop


def test_messages_that_are_a_few_seconds_late_raise_no_alarm(files):
    steps = [{"at": "10s", "messages": "late", "delay": "3s"}, {"at": "10s", "messages": "late", "topic": "telemetry"}]
    expect = [{"no_alarm": "any"}, {"from": "34s", "site": "home-1", "battery_kw": {"min": 2.9}}]
    late = {"at": "32s", "site": "home-1", "battery_kw": {"max": 1.1}}
    files.holds([*steps, OVERRIDE], [*expect, late])


def test_a_site_that_has_forgotten_its_command_gets_it_again(files):
    steps = [OVERRIDE, {"at": "40s", "for": "1s", "site": "home-1", "fault": "second-controller"}]
    forgotten = {"at": "40s", "site": "home-1", "commanded": False}
    files.holds(steps, [forgotten, {"from": "46s", "site": "home-1", "battery_kw": {"min": 2.9}}], "60s")


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_the_band_of_a_site_that_does_not_confirm_moves_to_one_that_does(files, two_on_mqtt, mishap, solver):
    planning = {"interval": "5min", "horizon": "30min", "solver": solver}
    files.selling("reserve", {"max_offer_kw": 3.5, "ramp": "10s"}, sites=two_on_mqtt, planning=planning)
    emptier = {"at": "0s", "site": "home-2", "soc": 0.5}
    steps = [emptier, {"at": "290s", "for": "100s", "site": "home-1", "messages": mishap}, {"at": "330s", "call": 1}]

    def look(service):
        bands_kw = service.last.controlled.decision.bands.product_kw.get("reserve", [0, 0])
        return list(bands_kw), STATUSES[site_statuses(service)[0]]

    expect = [
        {"from": "340s", "to": "380s", "site": "home-2", "battery_kw": {"min": 3.4}},
        {"no_alarm": "missed_award"},
    ]
    seen = files.watch(steps, "420s", look, expect)
    assert seen[320] == (approx([0, 3.5], abs=0.01), "unconfirmed")
    assert seen[418][1] == "ok"


@pytest.mark.parametrize("mishap", MISHAPS)
def test_an_award_that_no_site_has_confirmed_is_not_counted_as_held(files, two_on_mqtt, mishap):
    files.selling("reserve", sites=two_on_mqtt)
    alarms = [{"from": "316s", "alarm": alarm} for alarm in ("missed_award", "unconfirmed_command")]
    seen = files.watch([{"at": "290s", "messages": mishap}], "330s", lambda s: s.last.controlled.deliveries, alarms)
    assert seen[328]["reserve"].band_kw == 0


def test_the_alarm_of_a_missed_award_says_which_market_its_figure_is_for(files, two_on_mqtt):
    files.selling("reserve", sites=two_on_mqtt)
    seen = files.watch([{"at": "290s", "messages": "lost"}], "330s", lambda service: service.last.faults)
    assert ("missed_award", "reserve", "the reserve award is 4.0 kW short") in seen[328]


def test_a_fleet_that_is_reached_again_is_offered_again_at_the_next_gate(files, two_on_mqtt):
    files.selling("reserve", sites=two_on_mqtt)
    steps = [{"at": "100s", "for": "300s", "messages": "refused"}]
    seen = files.watch(steps, "550s", lambda service: [o.offer_kw for o in service.step.trader.book.unsettled])
    assert (seen[250], seen[548]) == ([], [approx(4)])


@pytest.mark.parametrize("mishap", ["lost", "refused"])
def test_an_offer_that_the_broker_does_not_take_is_sent_again(files, mishap):
    files.selling("reserve", {"awards": "desk"})
    steps = [{"at": "0s", "award": 1}, {"at": "230s", "for": "30s", "messages": mishap, "topic": "offer"}]
    alarm = {"at": "250s", "alarm": "broker_error"}
    seen = files.watch(steps, "280s", lambda service: [o.award_kw for o in service.step.trader.book.unsettled], [alarm])
    assert (seen[258], seen[278]) == ([None], [approx(4)])


def test_the_answer_of_a_site_that_goes_on_with_an_old_band_counts_as_delivered(files, two_on_mqtt):
    files.selling("regulation", {"max_offer_kw": 3, "wear_cost_per_mw_h": 1}, sites=two_on_mqtt)
    steps = [{"at": "310s", "messages": "dropped"}, {"at": "310s", "signal": 0.5}]
    steps.append(act("312s", "replan"))

    def look(service):
        return service.last.controlled.deliveries, service.last.readings.battery_kw.sum()

    seen = files.watch(steps, "340s", look, [{"at": "338s", "alarm": "unconfirmed_command"}])
    (_, base_kw), (deliveries, battery_kw) = seen[308], seen[338]
    assert battery_kw - base_kw == approx(0.5 * 3)
    assert (deliveries["regulation"].band_kw, deliveries["regulation"].delivered_kw) == approx((0, 0.5 * 3))


def test_a_signal_that_is_refused_in_a_call_is_noticed_within_seconds_and_is_no_fault_of_the_sites(files, two_on_mqtt):
    files.selling("reserve", sites=two_on_mqtt)
    steps = [{"at": "310s", "call": 1}, {"at": "320s", "for": "60s", "messages": "refused", "topic": "signal"}]
    alarms = [{"from": "332s", "to": "380s", "alarm": each} for each in ("broker_error", "unconfirmed_command")]
    files.holds(steps, [*alarms, {"from": "390s", "grid_kw": {"max": -3.9}}], "400s")


def test_a_site_that_has_not_confirmed_its_opt_out_is_shown_as_unconfirmed(files):
    opt_out = {"at": "30s", "post": "/api/sites/home-1/opt-out", "body": {"until": "1h"}}
    seen = files.watch([{"at": "29s", "messages": "dropped"}, opt_out], "50s", lambda s: STATUSES[site_statuses(s)[0]])
    assert (seen[32], seen[48]) == ("opted-out", "unconfirmed")


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_many_sites_that_do_not_confirm_bring_one_new_plan(files, two_on_mqtt, mishap, solver):
    files.configure(sites=two_on_mqtt, planning={"interval": "5min", "horizon": "30min", "solver": solver})
    steps = [{"at": "29s", "site": "home-1", "messages": mishap}, act("30s", "replan")]
    seen = files.watch(steps, "2min", lambda service: status(service).plan)
    asked_for = seen[28].number + 1
    assert seen[50].number == seen[118].number == asked_for + 1


@pytest.mark.parametrize("mishap", ["lost", "refused"])
def test_one_site_whose_commands_stick_does_not_make_the_others_unconfirmed(files, two_on_mqtt, mishap):
    files.selling("reserve", sites=two_on_mqtt)
    reloads = [{"at": f"{second}s", "service": "reload"} for second in (330, 343, 356)]
    steps = [{"at": "290s", "site": "home-1", "messages": mishap}, *reloads]
    log = "".join(files.holds(steps, [{"at": "328s", **UNREACHED}], "6min").log)
    assert "home-1 backs no award" in log
    assert "home-2 backs no award" not in log


def test_the_sentence_on_an_unconfirmed_site_gives_no_reason_from_the_command_that_it_lacks(files):
    def look(service):
        return site(service, 0).why

    seen = files.watch([{"at": "29s", "messages": "dropped"}, OVERRIDE], "50s", look)
    assert seen[48].startswith("It is discharging at 1.0 kW. It may not be doing as it was told")
    assert "told it to" not in seen[48]


def _with_one_to_leave(files, **keys):
    files.configure("fewer.yaml", sites=[files.site("home-2")], **keys)
    files.configure(sites=[files.site("home-1"), files.site("home-2")], **keys)


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize(
    "leaving",
    [{"at": "30s", "service": "reload"}, {"at": "26s", "for": "4s", "service": "hand-over"}],
    ids=["reload", "restart"],
)
def test_a_site_that_leaves_and_misses_its_release_raises_an_alarm_and_gets_it_again(files, mishap, leaving):
    _with_one_to_leave(files)
    steps = [leaving | {"config": "fewer.yaml"}, {"at": "25s", "for": "35s", "site": "home-1", "messages": mishap}]
    expect = [
        {"from": "46s", "to": "58s", "site": "home-1", "commanded": True, **UNREACHED},
        {"from": "76s", "site": "home-1", "commanded": False, "no_alarm": "unconfirmed_command"},
    ]
    files.holds(steps, expect, "90s")


def test_a_site_that_has_left_is_given_up_once_its_last_command_has_expired(files):
    _with_one_to_leave(files, control={"command_lifetime": "1min"})
    steps = [
        {"at": "25s", "site": "home-1", "messages": "refused"},
        {"at": "30s", "service": "reload", "config": "fewer.yaml"},
    ]
    files.holds(steps, [{"at": "50s", **UNREACHED}, {"from": "130s", "no_alarm": "broker_error"}], "140s")


@pytest.mark.parametrize(("mishap", "unreached"), [("late", []), *((mishap, ["home-1"]) for mishap in MISHAPS)])
def test_the_reply_to_a_reload_names_a_site_that_leaves_and_was_not_reached(files, replies, mishap, unreached):
    _with_one_to_leave(files)
    steps = [
        {"at": "10s", "site": "home-1", "messages": mishap, **({"delay": "100ms"} if mishap == "late" else {})},
        act("12s", "replan"),
        {"at": "30s", "service": "reload", "config": "fewer.yaml"},
        act("30s", "reload"),
    ]
    files.run(steps, duration="40s")
    assert [each["site"] for each in replies[1].json()["unreached"]] == unreached
