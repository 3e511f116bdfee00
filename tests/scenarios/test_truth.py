"""The service says only what is true: in its replies, its reasons and its alarms."""

import asyncio

import pytest

from tests.support.cues import EVENT, about, act, floors, opt_out, override, site_pages
from vpp.connectors.desk import Desk
from vpp.control.step import Step
from vpp.service.recent import RecentPast
from vpp.trading.trader import Trader
from vpp.web import metrics, views
from vpp_drivers.mqtt.driver import MqttDriver


def test_raised_floors_charge_while_paused_and_wait_while_released(files, replies):
    steps = [
        act("10s", "pause"),
        floors("20s", 0.95),
        act("1min", "release"),
        floors("70s", 0.96),
        act("90s", "resume"),
    ]
    charging = [{"from": "30s", "to": "1min", "battery_kw": about(-10)}, {"from": "105s", "battery_kw": about(-10)}]
    files.holds(steps, [*charging, {"from": "65s", "to": "90s", "commanded": False}])
    assert replies[1].json()["effect"] == "Floors are raised to 95% until 17:00."
    assert replies[3].json()["effect"].startswith("It is not in force while the fleet is released.")


def test_a_second_floor_corrects_the_first(files):
    steps = [floors("10s", 0.9), floors("30s", 0.6)]
    seen = files.watch(
        steps, "1min", lambda service: views.status(service).floors, [{"from": "40s", "grid_kw": about(0)}]
    )
    assert [floor.value for floor in seen[58]] == [0.6]


def test_a_release_that_the_broker_does_not_take_names_the_sites_and_when_their_commands_expire(files, replies):
    files.watch([{"at": "20s", "broker": "stop"}, act("24s", "release")], "30s")
    (site,) = replies[0].json()["unreached"]
    assert (site["site"], site["reason"]) == ("home-1", "the broker has not taken the command")
    assert site["command_expires"].startswith("2030-06-03T16:05")
    assert "An earlier command may be obeyed until 16:05." in replies[0].json()["effect"]


def test_an_order_for_a_silent_site_is_said_to_wait_and_shows_beside_its_silence(files, replies):
    def listed(service):
        return site_pages(service)["home-1"], views.sites_with(service, "overridden").tolist()

    page, rows = files.watch(
        [{"at": "10s", "site": "home-1", "fault": "silence"}, override("90s", "home-1", 4)], "2min", listed
    )[100]
    assert replies[0].json()["effect"].startswith("The order to discharge 4.0 kW waits until the site can be commanded")
    assert (page.status, page.order_kind, rows) == ("silent", "override", [0])
    assert page.why.endswith("An order to discharge 4.0 kW until 17:00 waits for it.")


def test_the_totals_say_how_old_they_are_and_how_many_sites_they_cover(files):
    seen = files.watch([{"at": "11s", "site": "home-1", "fault": "silence"}], "90s", views.status)
    assert (seen[50].sites_reporting, seen[50].oldest_reading_s, seen[88].sites_reporting) == (2, 40, 1)


BATTERY = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}


@pytest.mark.parametrize(
    ("keys", "site", "steps", "rules", "words"),
    [
        ({}, {}, [], ["plan"], "covers the home's load"),
        ({}, {}, [act("4s", "pause")], ["pause"], "because the service is paused"),
        ({}, {}, [{"at": "0s", "soc": 0.1}], ["backup_floor"], "down to its backup reserve of 10%"),
        ({}, {}, [{"at": "0s", "soc": 1, "pv_kw": 3}], ["soc_window"], "it is full"),
        ({}, {}, [{"at": "0s", "load_kw": 9}, act("4s", "pause")], ["device"], "the most that its device allows"),
        ({}, {}, [override("4s", "home", 3)], ["override"], "because local told it to discharge 3.0 kW"),
        ({}, {}, [override("4s", "home", 3), floors("4s", 0.9)], ["raised_floor"], "outranks the order to discharge"),
        ({}, {}, [opt_out("4s", "home")], ["opt_out"], "opted it out until 17:00"),
        ({}, {}, [act("4s", "release")], ["release"], "released the whole fleet"),
        ({}, {}, [{"at": "4s", "on_grid": False}], ["off_grid"], "off grid"),
        ({}, {"export_limit_kw": 1}, [override("4s", "home", 4)], ["site_limit"], "within its export limit"),
        ({}, {"may_export_from_battery": False}, [override("4s", "home", 4)], ["permission"], "does not allow"),
        ({}, {"inverter_limit_kw": 2}, [override("4s", "home", 4)], ["inverter"], "inverter's rating"),
        (
            {"markets": {"events": {"peak": EVENT | {"limit_kw": 0.5}}}},
            {},
            [override("4s", "home", -2)],
            ["event_limit"],
            "limit of event peak",
        ),
        (
            {"markets": {"events": {"peak": EVENT | {"reduction_kw": 3}}}},
            {},
            [act("4s", "pause")],
            ["event"],
            "reduction that event peak",
        ),
        (
            {},
            {"batteries": [BATTERY | {"min_soc": 0.1}, BATTERY | {"min_soc": 0.5}]},
            [{"at": "0s", "soc": 0.5}, act("4s", "pause")],
            ["pause", "backup_floor"],
            "battery 2 is down to its backup reserve of 50%",
        ),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, list) and value and isinstance(value[0], str) else "",
)
def test_the_why_names_the_rule_that_decided(files, keys, site, steps, rules, words):
    files.configure(sites=[files.site("home", **site)], **keys)
    page = files.watch(steps, "20s", site_pages)[18]["home"]
    assert [battery.bound_by for battery in page.batteries] == rules
    assert words in page.why


def broken(monkeypatch, owner, method, clock_of):
    """Makes a method raise from the tenth second on."""
    works = getattr(owner, method)

    def failing(self, *arguments):
        if clock_of(self, *arguments) % 3600 >= 10:
            raise RuntimeError("a bug")
        return works(self, *arguments)

    monkeypatch.setattr(owner, method, failing)


@pytest.mark.parametrize(
    ("owner", "method", "clock_of", "alarm", "healthy"),
    [
        (Step, "run", lambda _, now, _unsold: now, "failed_control", False),
        (MqttDriver, "dispatch", lambda _, commands, signal: signal.time, "failed_control", False),
        (RecentPast, "observe", lambda _, stepped: stepped.time, "failed_part", True),
    ],
    ids=["the step", "a driver", "another part"],
)
def test_code_that_fails_raises_a_critical_alarm(files, monkeypatch, owner, method, clock_of, alarm, healthy):
    broken(monkeypatch, owner, method, clock_of)
    expect = [{"to": "10s", "no_alarm": "any"}, {"from": "10s", "alarm": alarm}]
    failed_steps = files.watch([], "20s", lambda service: service.failed_steps, expect)[18]
    assert (failed_steps < metrics.MOST_FAILED_STEPS) == healthy


def test_code_that_fails_between_slow_steps_raises_the_same_alarm(files, monkeypatch):
    broken(monkeypatch, Trader, "obligations", lambda _, now: now)
    files.configure(control={"period": "30s"})
    files.holds([], [{"from": "30s", "alarm": "failed_control"}], "1min")


def test_a_part_whose_task_dies_raises_an_alarm(files, monkeypatch):
    async def dying(_):
        await asyncio.sleep(9)
        raise RuntimeError("a bug")

    monkeypatch.setattr(Desk, "_run", dying)
    files.selling("reserve")
    files.holds([], [{"to": "8s", "no_alarm": "any"}, {"from": "12s", "alarm": "failed_part"}], "1min")


def test_a_fleet_with_no_site_on_mqtt_notices_that_the_desks_broker_is_away(files):
    files.selling("reserve", sites=[files.site("home-2", driver=files.modbus())])
    files.holds(
        [{"at": "20s", "broker": "stop"}],
        [{"to": "20s", "no_alarm": "any"}, {"from": "24s", "alarm": "broker_error"}],
        "1min",
    )


@pytest.mark.parametrize(
    "steps", [[act("320s", "release"), act("340s", "resume")], [floors("320s", 1), act("330s", "lower-floors")]]
)
def test_an_action_that_restores_an_award_does_not_report_it_as_given_up(files, replies, steps):
    files.selling("reserve", sites=[files.site("home-1")])
    files.watch(steps, "350s")
    assert [len([line for line in reply.json()["given_up"] if "award" in line]) for reply in replies] == [1, 0]


def test_a_shortfall_that_the_plan_expected_ends_when_the_meter_shows_none(files):
    files.configure(sites=[files.site("home-1", import_limit_kw=2)])
    steps = [{"at": "0s", "load_kw": 9, "for": "40s"}]
    files.holds(steps, [{"from": "20s", "to": "40s", "alarm": "shortfall"}, {"from": "44s", "no_alarm": "shortfall"}])


def test_a_reload_that_takes_away_the_seller_says_that_its_award_is_given_up(files, replies):
    files.selling("reserve", sites=[files.site("home-1"), files.site("home-2", markets=[])])
    edited = files.config.read_text().replace("id: home-1,", "id: home-1, markets: [],")

    def edit(service):
        if service.clock() % 3600 == 310:
            files.config.write_text(edited)

    files.watch([act("320s", "reload")], "330s", edit)
    assert replies[0].json()["given_up"] == ["The reserve award of 4 kW from 16:05 to 16:10 is at least 4.0 kW short."]


def test_an_opted_out_site_is_not_said_to_obey_an_earlier_command(files, replies):
    files.watch([opt_out("10s", "home-1"), floors("20s", 0.9)], "30s")
    (site,) = replies[1].json()["unreached"]
    assert (site["site"], site["reason"], site["command_expires"]) == ("home-1", "it has opted out", None)


def test_the_why_tells_what_a_slow_site_is_doing_from_what_it_is_now_told(files):
    steps = [{"at": "0s", "site": "home-1", "lag": "8s"}, override("30s", "home-1", -4)]
    seen = files.watch(steps, "1min", lambda service: site_pages(service)["home-1"].why)
    assert seen[32].startswith("It is discharging at 1.0 kW, and is now to charge 4.0 kW")
    assert seen[58].startswith("It is charging at 4.0 kW, because")


def test_a_pause_says_that_it_ends_a_release(files, replies):
    files.watch([act("10s", "pause"), act("20s", "release"), act("30s", "pause")], "40s")
    assert [reply.json()["effect"].startswith("The release has ended") for reply in replies] == [False, False, True]


def test_a_floor_below_the_one_in_force_is_not_said_to_raise_it(files, replies):
    files.watch(
        [floors("10s", 0.05), floors("20s", 0.8), act("30s", "floors", min_soc=0.5, until="1h", sites=["home-1"])],
        "40s",
    )
    assert [reply.json()["effect"].startswith("No floor changes") for reply in replies] == [True, False, True]


def test_the_why_names_the_raised_floor_whose_charging_a_limit_slows(files):
    files.configure(feeders={"street": {"import_limit_kw": 3}}, sites=[files.site("home")])
    page = files.watch([override("10s", "home", 2), floors("10s", 0.95)], "30s", site_pages)[28]["home"]
    assert page.why == (
        "It is charging at 2.0 kW: it keeps feeder street within its limit. It charges up to the backup reserve of 95% "
        "that an operator has set. That outranks the order to discharge 2.0 kW until 17:00."
    )


def test_a_reload_that_renames_a_site_names_the_orders_that_it_leaves_behind(files, replies):
    files.configure("renamed.yaml", sites=[files.site("cottage"), files.site("home-2", driver=files.modbus())])
    floor = act("6s", "floors", min_soc=0.9, until="1h", sites=["home-1", "home-2"])
    renamed = {"at": "20s", "service": "reload", "config": "renamed.yaml"}
    steps = [opt_out("2s", "home-1"), opt_out("4s", "home-2"), floor, renamed, act("30s", "reload")]
    result = files.run(steps, duration="40s")
    lost = "of home-1 is not in force, since no site has that id. If the site was renamed, give the order again."
    assert replies[-1].json()["given_up"] == [f"The opt-out {lost}", f"The raised floor {lost}"]
    assert any(line.endswith(f"16:00:20Z WARNING The opt-out {lost}") for line in result.log)


def test_an_award_for_a_misspelt_market_is_told_which_markets_there_are(files, replies):
    files.selling("reserve", {"awards": "desk"})
    body = {"market": "reserv", "time": "5min", "award_kw": 1}
    files.run([{"at": "2s", "post": "/api/awards", "body": body}], duration="4s")
    assert replies[0].json()["detail"].endswith("there is no such market; the markets are: reserve")
