"""A restart with no release, and a crash: the next run goes on with the plan and the bands."""

import asyncio

import pytest
from pytest import approx

from vpp.scenarios.inline import InlineSolver

CHARGING = {
    "tariffs": {"flat": {"import_price": 0.02, "export_price": 0}},
    "planning": {"interval": "5min", "horizon": "30min", "terminal_value_per_kwh": 0.5},
}
HALF_FULL = {"at": "0s", "soc": 0.4}
FULL_POWER = {"battery_kw": {"max": -9.9}, "commanded": True}
ENDINGS = ("hand-over", "kill")


@pytest.fixture
def no_later_plan(monkeypatch):
    """Only the first run of the service has a planner that answers."""
    solvers, plan = [], InlineSolver.plan

    async def planning(self, *arguments):
        solvers.append(self)
        return await (plan(self, *arguments) if self is solvers[0] else asyncio.Event().wait())

    monkeypatch.setattr(InlineSolver, "plan", planning)


def resumed(result, after_s):
    """Returns the time and the command of each that was sent after a restart."""
    return [sent for sent in result.samples.commands if sent.time >= result.samples.start + after_s]


@pytest.mark.usefixtures("no_later_plan")
@pytest.mark.parametrize("period", ["2s", "30s"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_the_stored_plan_is_commanded_within_seconds_and_no_site_is_released(files, ending, period):
    files.configure(control={"period": period}, **CHARGING)
    result = files.holds(
        [HALF_FULL, {"at": "95s", "for": "8s", "service": ending}], [{"from": "60s", **FULL_POWER}], "4min"
    )

    later = resumed(result, 95)
    assert all(sent.command.live(sent.time) for sent in later)
    assert {sent.site for sent in later if sent.time <= result.samples.start + 108} == {"home-1", "home-2"}


@pytest.mark.usefixtures("no_later_plan")
def test_a_restart_across_an_interval_takes_up_the_plans_next_slot_and_in_time_gives_it_up(files):
    dear = {"default": 0.02, "periods": [{"from": "16:05", "to": "18:00", "price": 0.9}]}
    files.configure(**CHARGING | {"tariffs": {"flat": {"import_price": dear, "export_price": 0.8}}})
    steps = [HALF_FULL, {"at": "0s", "soc": 0.9}, {"at": "290s", "for": "20s", "service": "hand-over"}]
    exporting = {"from": "316s", "to": "500s", "battery_kw": {"min": 9}}
    files.holds(steps, [exporting, {"from": "910s", "battery_kw": {"min": 1.9, "max": 2.1}}], "930s")


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_running_block_loses_only_the_seconds_without_a_service(files, ending, solver):
    files.selling("reserve", planning={"interval": "5min", "horizon": "30min", "solver": solver})
    steps = [{"at": "400s", "for": "6s", "service": ending}]
    seen = files.watch(steps, "604s", lambda service: list(service.step.trader.settled), [{"no_alarm": "any"}])

    lost_s = 3600 * seen[602][0].result.shortfall_kwh / 4
    assert 5 <= lost_s <= 8 + 7 * (ending == "kill")  # a kill also loses the count since it was last stored


def test_a_band_stays_with_a_site_that_has_not_been_heard_since_the_restart(files):
    files.selling("reserve", {"max_offer_kw": 7}, sites=[files.site("home-1"), files.site("home-2")])
    unheard = {"at": "400s", "for": "12s", "site": "home-2", "messages": "dropped", "topic": "telemetry"}
    steps = [unheard, {"at": "400s", "for": "6s", "service": "hand-over"}]
    result = files.holds(steps, [{"from": "10s", "commanded": True}, {"no_alarm": "any"}], "414s")

    before_kw = {
        s.site: s.command.batteries[0].reserve_kw for s in result.samples.commands if s not in resumed(result, 400)
    }
    first = next(sent for sent in resumed(result, 400))
    assert min(before_kw.values()) > 1
    assert (first.site, first.command.batteries[0].reserve_kw) == ("home-1", approx(before_kw["home-1"], abs=0.01))


def test_with_no_new_start_the_commands_expire(files):
    files.configure(control={"command_lifetime": "1min"}, **CHARGING)
    expect = [{"at": "40s", **FULL_POWER}, {"from": "92s", "commanded": False}]
    files.holds([HALF_FULL, {"at": "30s", "service": "hand-over"}], expect)


@pytest.mark.usefixtures("no_later_plan")
def test_a_stop_that_released_the_fleet_leaves_nothing_to_take_up(files):
    files.configure(**CHARGING)
    expect = [{"at": "28s", **FULL_POWER}, {"from": "32s", "battery_kw": {"min": 0}}]
    files.holds([HALF_FULL, {"at": "30s", "for": "6s", "service": "stop"}], expect, "1min")


@pytest.mark.parametrize("route", ["actions/release", "sites/home-1/opt-out"])
def test_a_release_that_was_lost_before_a_restart_is_sent_after_it(files, route):
    order = {"at": "30s", "post": f"/api/{route}", "body": {"until": "1h"} if "opt" in route else {}}
    steps = [{"at": "29s", "for": "20s", "messages": "lost"}, order, {"at": "45s", "for": "6s", "service": "kill"}]
    expect = [{"at": "48s", "site": "home-1", "commanded": True}, {"from": "56s", "site": "home-1", "commanded": False}]
    files.holds(steps, expect, "70s")


@pytest.mark.usefixtures("no_later_plan")
def test_sites_that_a_new_configuration_reorders_keep_their_own_wishes(files):
    tariffs = CHARGING["tariffs"] | {"dear": {"import_price": 0.9, "export_price": 0}}
    sites = [files.site("home-1"), files.site("home-2", tariff="dear")]
    files.configure(sites=sites, **CHARGING | {"tariffs": tariffs})
    files.configure("new.yaml", sites=[files.site("home-3"), *sites[::-1]], **CHARGING | {"tariffs": tariffs})
    steps = [HALF_FULL, {"at": "30s", "for": "6s", "service": "hand-over", "config": "new.yaml"}]
    expect = [
        {"from": "10s", "site": "home-1", "battery_kw": {"max": -4.9}},
        {"from": "10s", "site": "home-2", "battery_kw": {"min": 0.9}},
    ]
    files.holds(steps, expect, "1min")


@pytest.mark.parametrize("others", [["home-3"], []], ids=["beside another on MQTT", "as the last on MQTT"])
def test_an_mqtt_site_that_the_new_configuration_lacks_is_released(files, others):
    files.configure(sites=[files.site(name) for name in ("home-1", *others)] + [files.site("m", driver=files.modbus())])
    files.configure("new.yaml", sites=[*map(files.site, others), files.site("m", driver=files.modbus())])
    steps = [{"at": "30s", "for": "6s", "service": "hand-over", "config": "new.yaml"}]
    expect = [{"at": "34s", "site": "home-1", "commanded": True}, {"from": "38s", "site": "home-1", "commanded": False}]
    files.holds(steps, [*expect, {"from": "10s", "site": "m", "commanded": True}], "50s")
