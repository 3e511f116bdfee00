"""What the service knows outlives a reload, a restart and a later write."""

import sqlite3
from contextlib import closing

import pytest
from pytest import approx

from tests.support.cues import about, offers, site_pages
from vpp.storage import operations
from vpp.web import views

AGAIN = pytest.mark.parametrize(
    "again", [{"service": "reload"}, {"service": "kill", "for": "4s"}, {"service": "stop", "for": "4s"}], ids=str
)


@AGAIN
def test_a_call_that_is_not_retained_goes_on(files, again):
    files.selling("reserve")
    steps = [{"at": "310s", "call": 1, "retain": False}, {"at": "6min"} | again]
    files.holds(steps, [{"from": "380s", "grid_kw": about(-4)}, {"no_alarm": "missed_award"}], "7min")


@AGAIN
def test_only_the_outage_of_a_block_counts_as_short(files, again):
    files.selling("reserve")
    (block,) = files.watch([{"at": "8min"} | again], "604s", lambda service: list(service.step.trader.settled))[602]
    assert 3600 * block.result.shortfall_kwh / block.award_kw <= (16 if "for" in again else 0.01)


@AGAIN
def test_the_score_of_a_running_block_is_kept(files, again):
    files.selling("regulation")
    steps = [{"at": "0s", "signal": 0.5}, {"at": "9min"} | again, {"at": "610s"} | again]
    assert files.watch(steps, "620s", lambda service: views.status(service).last_score)[618] > 0.9


@AGAIN
def test_a_site_that_has_disobeyed_stays_out_of_the_offers(files, again):
    steps = [{"at": "10s", "site": "home-1", "fault": "reversed-sign", "for": "90s"}, {"at": "2min"} | again]
    steps += [{"at": "5s", "post": "/api/sites/home-1/override", "body": {"battery_kw": 3, "until": "100s"}}]
    files.holds(steps, [{"from": "130s", "site": "home-1", "alarm": "disobedient_device"}], "3min")


def test_a_site_that_was_silent_before_a_restart_keeps_its_last_reading_its_alarm_and_its_charts(files):
    steps = [{"at": "11min", "site": "home-1", "fault": "silence"}, {"at": "15min", "service": "stop", "for": "4s"}]
    seen = files.watch(steps, "17min", lambda service: (site_pages(service)["home-1"], views.status(service)))
    (_, before), (page, after) = seen[890], seen[1010]
    assert "its last good reading is of 2030-06-03T16:10:58" in page.troubles[0]
    assert after.alarms[0].since == before.alarms[0].since
    assert page.timeline.battery_kw[:1] == [approx(1, abs=0.05)]


def test_a_kill_leaves_todays_earnings(files):
    seen = files.watch([{"at": "4min", "service": "kill", "for": "2s"}], "250s", lambda s: views.status(s).earned_today)
    assert seen[244].bill_savings == approx(seen[238].bill_savings, rel=0.05)
    assert seen[238].bill_savings == approx(2 * 0.3 * 238 / 3600, rel=0.05)


def test_an_award_from_the_desk_is_in_the_log_and_is_stored_with_its_source_and_time(files):
    def stored(service):
        with closing(sqlite3.connect(service.store.path)) as db:
            awards = db.execute("SELECT award_kw, source, time_ms / 1000 % 3600 FROM awards").fetchall()
        return awards, [(action["who"], action["value"]) for action in operations.actions(service.store, 0, 9)[1]]

    files.selling("reserve", {"awards": "desk"})
    seen = files.watch([{"at": "250s", "award": 0.5}], "260s", stored)
    assert seen[258] == ([(2, "mqtt", 250)], [("the desk, by MQTT", 2)])


def test_a_planned_offer_outlives_a_reload_just_before_its_gate(files):
    files.selling("reserve")
    assert files.watch([{"at": "240s", "service": "reload"}], "250s", offers)[248] == {("reserve", 300): 4}


def test_a_device_whose_site_gets_a_new_id_after_a_crash_gets_its_owners_settings_back(files):
    driver = files.modbus("sunspec-124")
    files.configure(sites=[files.site("home-1", driver=driver)])
    files.configure("renamed.yaml", sites=[files.site("elm-street", driver=driver)])
    steps = [{"at": "5s", "post": "/api/sites/home-1/override", "body": {"battery_kw": -3, "until": "1h"}}]
    steps += [{"at": "30s", "service": "kill"}, {"at": "34s", "service": "start", "config": "renamed.yaml"}]
    steps += [{"at": "50s", "post": "/api/actions/release"}]
    seen = files.watch(steps, "1min", lambda service: service.store.device_records())
    assert (seen[28]["home-1/0"]["held"], list(seen[58]), seen[58]["elm-street/0"]["held"]) == (
        True,
        ["elm-street/0"],
        False,
    )
    assert seen[48]["elm-street/0"]["owners"] in (seen[28]["home-1/0"]["owners"], {})


@AGAIN
@pytest.mark.parametrize("call_at", ["310s", "361s"], ids=["called before", "called meanwhile"])
def test_base_power_does_not_fall_under_a_call(files, again, call_at):
    """Home 2 needs nearly all of its battery for its own load, so the call has to come from home 1."""
    files.selling("reserve", {"max_offer_kw": 3}, sites=[files.site(f"home-{n}") for n in (1, 2)])
    steps = [{"at": "0s", "site": "home-2", "load_kw": 4.8}, {"at": call_at, "call": 1}, {"at": "6min"} | again]
    files.holds(steps, [{"from": "375s", "grid_kw": about(-3)}], "7min")
