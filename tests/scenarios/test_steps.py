"""Each kind of step does to the world what the manual says."""

import pytest

from vpp.series.slots import stamp
from vpp.service.dispatcher import Dispatcher

START = 1_906_732_800
BOTH_NETWORKS = pytest.mark.parametrize("in_memory", [True, False], ids=["memory", "sockets"])


def near(kw, within=0.06):
    return {"min": kw - within, "max": kw + within}


def override(at, site, kw):
    return {"at": at, "post": f"/api/sites/{site}/override", "body": {"battery_kw": kw, "until": "1h"}}


def test_a_home_follows_its_profile_but_for_as_long_as_a_step_says_otherwise(files):
    rows = [f"{stamp(START + 60 * m)},home-{n},{n + m},0.5\n" for m in range(-1, 4) for n in (1, 2)]
    (files.folder / "profiles.csv").write_text("time,site,load_kw,pv_kw\n" + "".join(rows))
    files.configure(profiles={"file": "profiles.csv"})
    steps = [
        {"at": "10s", "site": "home-1", "load_kw": 4, "for": "40s"},
        {"at": "20s", "site": "home-1", "load_kw": 3, "for": "10s"},
    ]
    result = files.run(steps, still=False)
    home = result.trace[result.trace.site == "home-1"]
    load_kw = (home.grid_kw + home.battery_kw + home.pv_kw).round(3).tolist()
    assert load_kw == [1] * 5 + [4] * 5 + [3] * 5 + [4] * 10 + [1] * 5 + [2] * 30
    assert not result.notes


def test_the_trace_conserves_energy(files):
    trace = files.run([override("10s", "home-2", -3)]).trace
    home = trace[trace.site == "home-2"]
    stored_kwh = sum(-kw * (0.95 if kw < 0 else 1 / 0.95) * 2 / 3600 for kw in home.battery_kw[:-1])
    assert stored_kwh > 0.05
    assert 10 * (home.soc.iloc[-1] - 0.8) == pytest.approx(stored_kwh, abs=1e-4)


@BOTH_NETWORKS
def test_a_stop_releases_every_battery_at_once_and_an_order_outlives_it(files, in_memory):
    steps = [override("5s", "home-1", -2), override("5s", "home-2", -2), {"at": "30s", "service": "stop", "for": "30s"}]
    expect = [
        {"from": "10s", "to": "30s", "battery_kw": near(-4)},
        {"from": "30s", "to": "60s", "commanded": False, "battery_kw": near(2)},
        {"from": "70s", "battery_kw": near(-4)},
    ]
    result = files.holds(steps, expect, in_memory=in_memory)
    assert result.commands.epoch.nunique() == 2


@BOTH_NETWORKS
def test_a_stop_ends_within_ten_seconds_and_releases_the_rest_though_a_device_is_dead(files, in_memory, monkeypatch):
    stop, stopped_at = Dispatcher.stop, []

    async def timed_stop(dispatcher, release):
        await stop(dispatcher, release)
        stopped_at.append(dispatcher.clock())

    monkeypatch.setattr(Dispatcher, "stop", timed_stop)
    dead = [
        files.site(f"dead-{unit}", driver=files.modbus("sungrow", "dead.example", unit=unit)) for unit in range(1, 7)
    ]
    files.configure(sites=[*dead, files.site("home-1"), files.site("home-2", driver=files.modbus())])
    silences = [{"at": "20s", "site": site["id"], "fault": "silence"} for site in dead]
    steps = [override("5s", "home-1", -2), override("5s", "home-2", -2), *silences, {"at": "30s", "service": "stop"}]
    expect = [{"from": "10s", "to": "30s", "site": site, "commanded": True} for site in ("home-1", "home-2", "dead-1")]
    expect += [{"from": "30s", "site": site, "commanded": False} for site in ("home-1", "home-2")]
    files.holds(steps, expect, in_memory=in_memory)
    assert START + 30 < stopped_at[0] < START + 40


@BOTH_NETWORKS
def test_a_kill_releases_nothing_so_each_battery_waits_for_its_own_timer(files, in_memory):
    steps = [override("5s", "home-1", -2), override("5s", "home-2", -2), {"at": "30s", "service": "kill"}]
    expect = [
        {"from": "10s", "to": "80s", "battery_kw": near(-4)},
        {"from": "100s", "site": "home-2", "commanded": False},
        {"from": "100s", "to": "5min", "site": "home-1", "commanded": True},
        {"from": "6min", "commanded": False},
    ]
    result = files.holds(steps, expect, "7min", in_memory=in_memory)
    assert result.commands.time.max().timestamp() < START + 30


def test_a_post_to_a_service_that_is_down_is_lost_and_said_to_be(files):
    steps = [{"at": "10s", "service": "kill"}, override("20s", "home-1", -2), {"at": "30s", "service": "start"}]
    result = files.holds(steps, [{"from": "40s", "commanded": True, "battery_kw": near(2)}])
    assert result.notes == ["The post to /api/sites/home-1/override at 20s was lost, since the service was down."]


def test_a_reload_adds_and_removes_homes_and_the_fleets_sum_follows(files):
    files.configure("other.yaml", sites=[files.site("home-1"), files.site("home-3"), files.site("home-4")])
    expect = [
        {"to": "1min", "battery_kw": near(2)},
        {"from": "1min", "feeder": "street", "battery_kw": near(3)},
        {"from": "70s", "site": "home-3", "commanded": True},
        {"from": "70s", "site": "home-2", "commanded": False},
    ]
    trace = files.holds([{"at": "1min", "service": "reload", "config": "other.yaml"}], expect).trace
    assert trace.groupby("site").size().to_dict() == {"home-1": 60, "home-2": 60, "home-3": 30, "home-4": 30}


def test_a_new_id_at_a_known_address_is_the_same_home(files):
    files.configure("renamed.yaml", sites=[files.site("home-1"), files.site("villa", driver=files.modbus())])
    steps = [
        {"at": "0s", "site": "home-2", "soc": 0.3},
        {"at": "1min", "service": "stop", "for": "2s", "config": "renamed.yaml"},
    ]
    trace = files.holds(steps, [{"from": "70s", "site": "villa", "soc": near(0.3), "commanded": True}]).trace
    assert set(trace.groupby("time").size()) == {2}


def test_a_broken_configuration_is_the_services_to_refuse(files):
    files.configure("broken.yaml", colour="blue")
    steps = [{"at": "1min", "service": "reload", "config": "broken.yaml"}]
    files.holds(
        steps, [{"to": "1min", "no_alarm": "any"}, {"from": "1min", "alarm": "refused_reload", "commanded": True}]
    )


@BOTH_NETWORKS
@pytest.mark.parametrize("fault", ["silence", "drop", "reboot"])
def test_a_site_that_is_away_is_missed_and_comes_back(files, fault, in_memory):
    expect = [
        *({"at": "90s", "alarm": "silent_site", "site": site} for site in ("home-1", "home-2")),
        {"from": "130s", "commanded": True, "no_alarm": "silent_site"},
    ]
    files.holds([{"at": "10s", "fault": fault, "for": "100s"}], expect, "3min", in_memory=in_memory)


@BOTH_NETWORKS
def test_a_fault_of_one_unit_leaves_its_neighbour_on_the_host_alone(files, in_memory):
    drivers = [files.modbus(unit=unit, meter={"unit": 200 + unit}) for unit in (1, 2)]
    files.configure(sites=[files.site(f"home-{n}", driver=driver) for n, driver in enumerate(drivers, 1)])
    expect = [{"at": "110s", "alarm": "silent_site", "site": "home-2"}, {"no_alarm": "silent_site", "site": "home-1"}]
    files.holds([{"at": "10s", "site": "home-2", "fault": "silence"}], expect, in_memory=in_memory)


@BOTH_NETWORKS
def test_a_call_is_answered_at_once_by_a_fleet_that_has_no_broker_of_its_own(files, in_memory):
    files.selling("reserve", mqtt=None, sites=[files.site("home-2", driver=files.modbus())])
    expect = [{"from": "6min", "to": "7min", "grid_kw": near(-2)}, {"from": "7min", "grid_kw": near(0)}]
    assert not files.holds([{"at": "6min", "call": 0.5, "for": "1min"}], expect, "8min", in_memory=in_memory).notes


def test_a_desk_awards_only_when_a_step_says_so(files):
    files.selling("reserve", {"awards": "desk"})
    call, window = {"at": "6min", "call": 1}, {"from": "6min 4s"}
    notes = files.holds([call], [window | {"grid_kw": near(0)}], "7min").notes
    assert [note.split(",")[0] for note in notes] == ["The desk awards reserve", "The call at 6min asked for nothing"]
    files.holds([{"at": "0s", "award": 0.5}, call], [window | {"grid_kw": near(-2)}], "7min")


@pytest.mark.parametrize("file_starts", [START + 300, 0], ids=["at its own times", "from its first row"])
def test_the_fleet_follows_a_signal_in_the_step_in_which_it_comes(files, file_starts):
    files.selling("regulation", sites=[files.site("home-1")])
    levels = [0.5] * 15 * (file_starts > 0) + [-1] * 10 + [0.25] * 10
    rows = [f"{stamp((file_starts or 1.5e9) + 2 * n)},{level}\n" for n, level in enumerate(levels)]
    (files.folder / "signal.csv").write_text("time,signal\n" + "".join(rows))
    steps = [{"at": "5min 30s", "signal": "signal.csv", "for": "40s"}, {"at": "6min 20s", "signal": "none"}]
    expect = [
        {"to": "5min 30s", "grid_kw": near(0), "no_alarm": "any"},
        {"from": "5min 30s", "to": "5min 50s", "grid_kw": near(4)},
        {"from": "5min 50s", "to": "6min 10s", "grid_kw": near(-1)},
        {"from": "6min 32s", "alarm": "stale_signal"},
    ]
    files.holds(steps, expect, "7min")


def test_a_feed_gets_its_prices_from_a_step(files):
    prices = [f"{stamp(START + 300 * n)},{-0.5 if n == 0 else 0.4}\n" for n in range(12)]
    (files.folder / "prices.csv").write_text("time,price\n" + "".join(prices))
    files.configure(tariffs={"flat": {"import_price": {"topic": "prices", "unit": "per_kwh"}, "export_price": -1}})
    expect = [{"at": "50s", "alarm": "stale_feed"}, {"from": "70s", "battery_kw": near(-10)}]
    files.holds([{"at": "1min", "feed": "tariffs.flat.import_price", "file": "prices.csv"}], expect)
    assert "tariffs.flat.import_price is not contacted" in files.run(duration="2s").notes[0]


def test_a_site_can_be_derated_be_late_and_lie(files):
    steps = [
        {"at": "0s", "site": "home-1", "available_kw": 0.4, "for": "20s"},
        {"at": "30s", "site": "home-1", "lag": "10s", "load_kw": 3, "for": "30s"},
        {"at": "70s", "site": "home-1", "misreport": {"battery_kw": 1000}},
    ]
    expect = [
        {"to": "20s", "site": "home-1", "battery_kw": near(0.4)},
        {"from": "20s", "to": "40s", "site": "home-1", "battery_kw": near(1)},
        {"from": "40s", "to": "60s", "site": "home-1", "battery_kw": near(3)},
        {"to": "70s", "no_alarm": "bad_messages"},
        {"from": "70s", "site": "home-1", "alarm": "bad_messages", "battery_kw": near(1)},
    ]
    files.holds(steps, expect)


@pytest.mark.parametrize("fault", ["drop", "reboot", "silence", "exception", "second-controller"])
@pytest.mark.parametrize("seconds", [3, 16, 37])
def test_both_networks_give_the_same_trace_and_alarms_through_a_devices_fault(files, fault, seconds):
    families = ("sunspec-704", "sungrow", "solaredge", "huawei")
    files.configure(sites=[files.site(family, driver=files.modbus(family, f"{family}.example")) for family in families])
    steps = [*(override("1s", family, -2) for family in families), {"at": "12s", "fault": fault, "for": f"{seconds}s"}]
    steps.append({"at": "13s", "post": "/api/actions/floors", "body": {"min_soc": 0.9, "until": "1h"}})
    steps += [override("14s", family, -3) for family in families]
    memory, sockets = (files.run(steps, duration="100s", in_memory=in_memory) for in_memory in (True, False))
    assert memory.trace.equals(sockets.trace)
    assert memory.samples.alarms == sockets.samples.alarms


def test_a_short_fault_does_not_end_a_long_one(files):
    steps = [{"at": "10s", "fault": "silence"}, {"at": "20s", "fault": "silence", "for": "5s"}]
    files.holds(steps, [{"from": "80s", "site": site, "alarm": "silent_site"} for site in ("home-1", "home-2")])


def test_a_home_with_no_supply_neither_imports_nor_exports(files):
    steps = [{"at": "0s", "on_grid": False, "load_kw": 8}, {"at": "10s", "load_kw": 1, "pv_kw": 9}]
    expect = [{"grid_kw": near(0)}, {"to": "10s", "battery_kw": near(10)}, {"from": "10s", "pv_kw": near(12)}]
    files.holds(steps, expect, "20s")


def test_what_a_script_did_in_vain_is_a_warning(files):
    files.configure(tariffs={"flat": {"import_price": {"topic": "prices", "unit": "per_kwh"}, "export_price": 0}})
    files.configure("larger.yaml", sites=[files.site("home-1", batteries=files.site("")["batteries"] * 2)])
    files.configure("dollars.yaml", currency="USD")
    (files.folder / "junk.csv").write_text("no prices today")
    steps = [
        {"at": "2s", "service": "reload", "config": "dollars.yaml"},
        {"at": "4s", "feed": "tariffs.flat.import_price", "file": "junk.csv"},
        {"at": "6s", "service": "reload", "config": "larger.yaml"},
    ]
    unreadable, changed, refused = files.run(steps, duration="10s").notes
    assert unreadable.startswith("The feed cannot read junk.csv")
    assert changed.startswith("larger.yaml gives home-1 other devices")
    assert refused.startswith("The service refused the reload at 2s")


@BOTH_NETWORKS
def test_a_retained_call_reaches_no_client_that_did_not_ask_for_it(files, in_memory):
    files.selling("reserve")
    steps = [{"at": "10s", "call": 1, "for": "10s"}, {"at": "30s", "service": "reload"}]
    files.holds(steps, [{"no_alarm": "bad_messages"}], "1min", in_memory=in_memory)


def test_both_networks_give_the_same_commands_when_two_awards_come_at_once(files):
    terms = {"block": "5min", "gate_closure": "1min", "backing": "5min", "max_offer_kw": 2, "awards": "desk"}
    files.configure(markets={"reserve": terms | {"price": 400}, "regulation": terms | {"capacity_price": 400}})
    memory, sockets = (files.run([{"at": "0s", "award": 1}], duration="6min", in_memory=m) for m in (True, False))
    assert sum("16:04:02Z INFO Awarded 2 kW" in line for line in memory.log) == 2
    assert memory.commands.equals(sockets.commands)


def test_a_reload_that_rebuilds_a_modbus_site_raises_no_alarm(files):
    files.configure(sites=[files.site("home-1", driver=files.modbus())])
    files.configure("thrifty.yaml", sites=[files.site("home-1", driver=files.modbus(flash_writes_per_day=20))])
    files.holds([{"at": "30s", "service": "reload", "config": "thrifty.yaml"}], [{"no_alarm": "any"}], "1min")


def test_a_silent_unit_raises_no_alarm_about_its_neighbour_on_the_host(files):
    files.configure(sites=[files.site(f"unit-{n}", driver=files.modbus("sungrow", unit=n)) for n in (1, 2)])
    expect = [{"at": "50s", "site": "unit-1", "alarm": "device_error"}, {"site": "unit-2", "no_alarm": "any"}]
    files.holds([{"at": "30s", "site": "unit-1", "fault": "silence", "for": "60s"}], expect)


def test_a_failed_expectation_names_the_sites_or_alarms_that_broke_it(files):
    steps = [
        {"at": "0s", "site": "home-1", "misreport": {"battery_kw": 1000}},
        {"at": "0s", "site": "home-2", "fault": "exception", "for": "4s"},
    ]
    expect = [{"at": "20s", "commanded": True}, {"at": "20s", "commanded": False}]
    expect += [{"at": "20s", "no_alarm": "any"}, {"at": "20s", "site": "home-2", "no_alarm": "any"}]
    named = [verdict.detail.split("(")[1].split(")")[0] for verdict in files.run(steps, expect, "30s").verdicts]
    assert named == ["home-1", "home-2", "device_error, bad_messages", "device_error"]


def test_a_battery_gives_what_it_is_told_whatever_the_loss_that_its_driver_allows_for(files):
    files.configure(sites=[files.site("home-1", driver=files.modbus("sungrow", conversion_efficiency=0.9))])
    files.holds([override("4s", "home-1", 2)], [{"from": "10s", "battery_kw": near(2)}], "20s")


@pytest.mark.parametrize(
    ("of_car", "of_site", "warnings"),
    [
        ({"energy_kwh": 8}, {}, 1),
        ({"to": "21:00"}, {}, 1),
        ({}, {"loads": []}, 1),
        ({}, {"inverter_limit_kw": 4}, 1),
        ({"shed_price_per_kwh": 0.5}, {"import_limit_kw": 20}, 0),
    ],
)
def test_a_load_or_an_inverter_that_a_reload_changes_is_a_warning(files, of_car, of_site, warnings):
    car = {"id": "car", "energy_kwh": 12, "max_kw": 7, "from": "18:00", "to": "22:00"}
    files.configure(sites=[files.site("home-1", loads=[car])])
    files.configure("changed.yaml", sites=[files.site("home-1", loads=[car | of_car]) | of_site])
    notes = files.run([{"at": "2s", "service": "reload", "config": "changed.yaml"}], duration="4s").notes
    assert sum(note.startswith("changed.yaml gives home-1 other devices") for note in notes) == warnings


def test_a_new_prefix_that_the_homes_do_not_follow_is_a_warning(files):
    files.configure("moved.yaml", mqtt={"url": "mqtt://broker.example", "prefix": "fleet"})
    (note,) = files.run([{"at": "2s", "service": "kill", "for": "2s", "config": "moved.yaml"}], duration="6s").notes
    assert note.startswith("moved.yaml gives home-1 other devices or addresses")


@pytest.mark.parametrize(("family", "warnings"), [("kostal", 1), ("sunspec-124", 0)])
def test_an_inverters_limit_with_no_reading_of_its_pv_is_a_warning(files, family, warnings):
    files.configure(sites=[files.site("home-1", inverter_limit_kw=5, driver=files.modbus(family))])
    notes = files.run(duration="2s").notes
    assert ["cannot keep inverter_limit_kw at home-1" in note for note in notes] == [True] * warnings
