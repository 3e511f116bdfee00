"""Runs `vpp scenario` and its fixture as a user would."""

import json
import select
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples" / "scenarios"
FAMILIES = ["sunspec-704", "sunspec-124", "sungrow", "kostal", "solaredge", "huawei", "sma", "victron"]


def scenario(config, script, out, *flags):
    command = [sys.executable, "-m", "vpp", "scenario", config, script, "--out", out, *flags]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("name", ["evening-peak", "storm", "broker-outage"])
def test_each_example_passes(vpp_scenario, name):
    result = vpp_scenario(EXAMPLES / "fleet.yaml", EXAMPLES / f"{name}.yaml", in_memory=True)
    assert len(result.verdicts) >= 4
    assert result.passed, result
    assert not result.notes


async def test_the_fixture_serves_an_asynchronous_test_too(vpp_scenario, files, tmp_path):
    script = files.script(expect=[{"name": "idle", "battery_kw": {"max": 0}}], duration="10s")
    result = vpp_scenario(str(files.config), str(script), out=tmp_path / "out")
    assert [(verdict.name, verdict.passed) for verdict in result.verdicts] == [("idle", False)]
    assert result.trace.battery_kw.tolist() == [1] * 10
    assert "idle: Expected: battery_kw of the fleet is at most 0" in repr(result)
    assert (tmp_path / "out" / "report.html").exists()


def test_a_false_expectation_exits_1_and_every_file_shows_where(files, tmp_path):
    steps = [{"at": "30s", "site": "home-1", "load_kw": 8, "for": "10s"}]
    expect = [{"name": "calm", "no_alarm": "any"}, {"name": "<b>no import</b>", "grid_kw": {"max": 0.1}}]
    done = scenario(files.config, files.script(steps, expect, "1min"), tmp_path / "out")
    where = "at 5 of 30 samples, first at 30s (2030-06-03T16:00:30Z). The worst was 3, at 30s."
    assert done.returncode == 1
    assert where in done.stdout

    suite = ElementTree.parse(tmp_path / "out/junit.xml").find("testsuite")
    assert [where in ElementTree.tostring(case).decode() for case in suite.iter("testcase")] == [False, True]
    assert (suite.get("failures"), pd.Timestamp(suite.get("timestamp")).year > 2000) == ("1", True)
    properties = {element.get("name"): element.get("value") for element in suite.iter("property")}
    assert (properties["family.home-1"], properties["family.home-2"]) == ("mqtt", "sunspec-704")
    assert properties["vpp_version"][0].isdigit()

    page = (tmp_path / "out/report.html").read_text()
    assert page.index("Failed: 1 of 2 expectations") < page.index("&lt;b&gt;no import") < page.index("calm")
    assert where in page

    trace, commands = (pd.read_csv(tmp_path / "out" / name) for name in ("trace.csv", "commands.csv"))
    assert list(trace.columns) == ["time", "site", "soc", "battery_kw", "grid_kw", "pv_kw"]
    assert len(trace) == 60
    assert list(commands.columns[:5]) == ["time", "site", "epoch", "seq", "expires"]
    assert json.loads(commands.batteries[0])[0]["min_soc"] == 0.1


def test_a_mistake_is_one_line_exits_2_and_leaves_no_earlier_verdict(files, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/junit.xml").write_text("<testsuites/>")
    done = scenario(files.config, files.script([{"at": "1s", "fault": "sulk"}]), tmp_path / "out")
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert "line 5, steps[1].fault" in done.stderr
    assert not (tmp_path / "out/junit.xml").exists()


@pytest.mark.parametrize("solver", ["milp", "sweep"])
def test_every_family_gives_the_same_files_twice_and_on_either_network(files, tmp_path, solver):
    drivers = [files.modbus(family, f"{family}.example", allow_no_watchdog=True) for family in FAMILIES]
    drivers.append({"type": "mqtt", "profile": "victron-gx", "names": {"portal": "c0ffee"}, "allow_no_watchdog": True})
    sites = [files.site("own"), *(files.site(driver["profile"], driver=driver) for driver in drivers)]
    planning = {"interval": "1min", "horizon": "10min", "solver": solver}
    files.selling(
        "reserve", {"block": "1min", "gate_closure": "10s", "max_offer_kw": 30}, sites=sites, planning=planning
    )
    steps = [
        {"at": "70s", "call": 1, "for": "40s"},
        {"at": "115s", "site": "sungrow", "fault": "silence", "for": "10s"},
        {"at": "130s", "service": "kill", "for": "6s"},
        {"at": "150s", "broker": "stop", "for": "6s"},
    ]
    script = files.script(steps, [{"from": "95s", "to": "110s", "grid_kw": {"max": -29}}], "3min")
    for out, flags in (("first", []), ("second", []), ("memory", ["--in-memory"])):
        done = scenario(files.config, script, tmp_path / out, *flags)
        assert done.returncode == 0, done.stdout + done.stderr
    for name in ("trace.csv", "commands.csv"):
        first, *others = ((tmp_path / out / name).read_text() for out in ("first", "second", "memory"))
        assert [other == first for other in others] == [True, True], name


@pytest.mark.parametrize("flags", [[], ["--in-memory"]], ids=["sockets", "memory"])
def test_nothing_that_the_configuration_names_is_contacted_or_written(files, tmp_path, flags):
    with ExitStack() as stack:
        names = ("broker", "influx", "feed", "device", "hook", "api", "cluster")
        listeners = {name: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for name in names}
        port = {name: listener.getsockname()[1] for name, listener in listeners.items()}
        at = {name: f"127.0.0.1:{port[name]}" for name in names}
        files.configure(
            state_dir="state",
            planning={"interval": "5min", "horizon": "30min", "solver": "sweep", "cluster": f"tcp://{at['cluster']}"},
            mqtt={"url": f"mqtts://{at['broker']}", "user": "vpp", "password": "secret"},
            influxdb={"url": f"http://{at['influx']}", "database": "vpp"},
            alarms={"webhook": f"http://{at['hook']}/alarm"},
            api={"listen": at["api"], "token": "a-token-of-some-length"},
            tariffs={
                "flat": {"import_price": 0.3, "export_price": 0.05},
                "spot": {"import_price": {"url": f"http://{at['feed']}/prices", "unit": "per_kwh"}, "export_price": 0},
            },
            sites=[
                files.site("home-1"),
                files.site("home-2", driver=files.modbus(host="127.0.0.1", port=port["device"])),
            ],
        )
        steps = [{"at": "20s", "service": "reload"}, {"at": "30s", "service": "kill", "for": "4s"}]
        steps.append({"at": "40s", "post": "/api/actions/release"})
        expect = [{"at": "18s", "commanded": True, "alarm": "stale_feed"}, {"at": "50s", "commanded": False}]
        done = scenario(files.config, files.script(steps, expect, "1min"), tmp_path / "out", *flags)
        assert done.returncode == 0, done.stdout + done.stderr
        assert select.select(listeners.values(), [], [], 0)[0] == []
    assert not (tmp_path / "state").exists()
    assert "secret" not in "".join(path.read_text() for path in (tmp_path / "out").glob("*.[cxl]*"))
