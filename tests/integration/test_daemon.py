import asyncio
import json
import re
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

import paho.mqtt.client as mqtt
import pytest
from pytest import approx

from tests.support.build import BATTERY, VPP, mixed_fleet, vpp, write_config
from tests.support.live import daemon, homes, lived_until, until
from tests.support.servers import PATIENCE_S, free_port, wait_for

# With a horizon of one slot, the batteries would be released if the clock passed a quarter hour.
CHARGE = {"interval": "15min", "horizon": "30min", "terminal_value_per_kwh": 1}


class PlainSite:
    """Written from the protocol's table alone: it uses nothing of the project."""

    def __init__(self, name, port):
        self.name = name
        self.commands = []
        subscribed = []
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe(f"vpp/site/{name}/command", 1)
        self.client.on_message = lambda _client, _data, message: self.commands.append(json.loads(message.payload))
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        wait_for(lambda: subscribed)

    def report(self, age_s=0, **changes):
        moment = datetime.now(UTC) - timedelta(seconds=age_s)
        reading = {"time": moment.isoformat(), "grid_kw": 1, "pv_kw": 0, "batteries": [{"soc": 0.42, "battery_kw": 2}]}
        self.client.publish(f"vpp/site/{self.name}/telemetry", json.dumps(reading | changes))
        return moment.timestamp()

    @property
    def commanded(self):
        return bool(self.commands) and datetime.fromisoformat(self.commands[-1]["expires"]) > datetime.now(UTC)


@contextmanager
def plain_site(name, broker):
    site = PlainSite(name, broker.port)
    try:
        yield site
    finally:
        site.client.disconnect()
        site.client.loop_stop()


async def test_a_site_written_from_the_protocol_gets_a_command_and_finds_its_readings(broker, influx, tmp_path):
    sites = [{"id": name, "driver": {"type": "mqtt"}, "batteries": [BATTERY]} for name in ("home", "noisy", "absent")]
    config = write_config(
        tmp_path, sites=sites, mqtt={"url": broker.url}, influxdb={"url": influx.url, "database": "vpp"}
    )
    with daemon(config) as service, plain_site("home", broker) as site, plain_site("noisy", broker) as noisy:
        await until(lambda: "Connected" in service.log)
        noisy.report(grid_kw="much")
        noisy.report(age_s=3600)
        noisy.client.publish("vpp/site/stranger/telemetry", b"\xff")
        sent = site.report()
        await until(lambda: site.commanded)
        assert site.commands[0]["batteries"] == [
            {"min_kw": -5, "max_kw": 5, "regulation_kw": 0, "reserve_kw": 0, "min_soc": 0.1, "max_soc": 1}
        ]
        assert await service.stop() == 0
        await until(lambda: not site.commanded)  # left alone, the command would last five minutes
        assert not noisy.commanded
        with plain_site("home", broker) as later:
            later.client.publish("vpp/site/home/command", '"marker"', qos=1)
            await until(lambda: later.commands)
            assert later.commands == ["marker"]  # a retained command would have come first

    expected = {
        "time": approx(sent, abs=0.002, rel=0),
        "site": "home",
        "battery": "0",
        "soc": 0.42,
        "battery_kw": 2,
        "aging_cost": 0,
    }
    assert influx.query("SELECT * FROM battery") == [expected]
    assert {row["fieldType"] for row in influx.query("SHOW FIELD KEYS FROM battery")} == {"float"}
    health = influx.query("SELECT * FROM health")[-1]
    assert [health[kind] for kind in ("malformed_reading", "stale_reading", "unknown_site")] == [1, 1, 1]
    assert "malformed reading (noisy): grid_kw" in service.log


@pytest.mark.parametrize("solver", ["milp", "sweep"])
async def test_two_batteries_cover_a_load_once_and_a_surprise_keeps_the_import_limit(broker, tmp_path, solver):
    sites = [
        {"id": name, "tariff": name, "import_limit_kw": 8, "batteries": [BATTERY, BATTERY]}
        for name in ("dear", "cheap")
    ]
    tariffs = {name: {"import_price": price, "export_price": 0} for name, price in (("dear", 2), ("cheap", 0.1))}
    config = write_config(
        tmp_path, planning=CHARGE | {"solver": solver}, sites=sites, tariffs=tariffs, mqtt={"url": broker.url}
    )
    async with homes(config) as fleet:
        dear, cheap = (site.home for site in fleet.sites.values())
        dear.demand = cheap.demand = lambda _: (3, 0)
        with daemon(config):
            await until(lambda: cheap.grid_kw > 7 and fleet.sites["dear"].commanded, 2 * PATIENCE_S)
            assert [battery.power_kw for battery in dear.batteries] == approx([1.5, 1.5])
            cheap.demand = lambda _: (14, 0)
            await until(lambda: cheap.load_kw == 14)
            assert cheap.grid_kw == approx(8)


async def test_after_a_kill_every_battery_reverts_when_its_command_expires_and_a_restart_restores_the_owner(
    broker, tmp_path
):
    config = mixed_fleet(tmp_path, broker, planning=CHARGE, control={"period": "500ms", "command_lifetime": "6s"})
    async with homes(config) as fleet:
        for site in fleet.sites.values():
            site.home.demand = lambda _: (2, 0)
        registers = fleet.sites["b"].inverters[0].registers

        def powers():
            return [site.home.batteries[0].power_kw for site in fleet.sites.values()]

        with daemon(config) as service:
            await until(lambda: powers() == approx([-5] * 3))
            await lived_until(fleet, time.time() + 6)
            await until(lambda: powers() == approx([-5] * 3))  # by a command that has been renewed
            await service.stop(signal.SIGKILL)
            epoch = fleet.sites["a"].command.epoch
            await lived_until(fleet, time.time() + 6.5)
        assert powers() == approx([2] * 3)
        assert registers[40360] == 1  # grid charging is still as the service left it

        with daemon(config) as service:
            await until(lambda: powers() == approx([-5] * 3))
            assert fleet.sites["a"].command.epoch > epoch
            assert await service.stop() == 0
        stopped = time.time()
        await until(lambda: powers() == approx([2] * 3))
        assert fleet.sites["a"].command.expires <= stopped  # it was released, and did not just run out
        assert (registers[40358], registers[40360]) == (0, 0)

    with closing(sqlite3.connect(tmp_path / "state" / "vpp.sqlite")) as db:
        query = "SELECT DISTINCT json_extract(tags, '$.site') FROM points WHERE measurement = 'battery'"
        assert sorted(db.execute(query)) == [("a",), ("b",), ("c",)]


async def test_with_no_broker_the_modbus_sites_go_on_and_the_rest_follow_when_it_comes(idle_broker, tmp_path):
    config = mixed_fleet(tmp_path, idle_broker, influxdb={"url": f"http://127.0.0.1:{free_port()}", "database": "vpp"})
    async with homes(config) as fleet:
        with daemon(config) as service:
            await until(lambda: fleet.sites["b"].commanded and fleet.sites["c"].commanded)
            assert "no connection to the broker" in service.log
            for _ in range(2):
                fleet.sites["a"].command = None
                idle_broker.start()
                await until(lambda: fleet.sites["a"].commanded)
                idle_broker.stop()
            assert await service.stop() == 0
            assert "InfluxDB took no points" in service.log
            assert "The broker did not take the last commands" in service.log
        assert not fleet.sites["b"].commanded


async def test_it_logs_in_to_a_broker_over_tls(idle_broker, tmp_path):
    certificate, key, passwords = tmp_path / "cert.pem", tmp_path / "key.pem", tmp_path / "passwords"
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    for command in (
        ["openssl", *request.split(), "-out", certificate, "-keyout", key],
        [shutil.which("mosquitto_passwd"), "-b", "-c", passwords, "vpp", "hush"],
    ):
        await asyncio.to_thread(subprocess.run, command, check=True, capture_output=True)
    idle_broker.settings = f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}"
    idle_broker.start()
    login = {"url": f"mqtts://127.0.0.1:{idle_broker.port}", "ca_file": "cert.pem", "user": "vpp", "prefix": "acme/vpp"}

    with daemon(write_config(tmp_path, mqtt=login | {"password": "wrong"})) as service:
        await until(lambda: "refused the login" in service.log)
    config = write_config(tmp_path, mqtt=login | {"password": "hush"})
    async with homes(config) as fleet:
        with daemon(config) as service:
            await until(lambda: fleet.sites["home"].commanded)
            assert "hush" not in service.log


def test_a_fleet_on_mqtt_with_no_broker_configured_exits_2(tmp_path):
    result = vpp("run", write_config(tmp_path))
    assert (result.returncode, "mqtt: the key is missing" in result.stderr) == (2, True)


async def test_vpp_sim_serves_a_configuration_for_vpp_run(broker, tmp_path):
    config = mixed_fleet(tmp_path, broker)
    simulator = await asyncio.create_subprocess_exec(*VPP, "sim", config, "--duration", "90s", stderr=subprocess.PIPE)
    with daemon(config):
        while (line := await simulator.stderr.readline()) and b"3 of 3 sites are under command" not in line:
            pass
    simulator.terminate()
    assert (bool(line), await simulator.wait()) == (True, 0)


def test_the_demo_dispatches_plans_says_that_it_is_synthetic_and_releases_every_home(tmp_path):
    with subprocess.Popen(
        [*VPP, "demo", "--duration", "3min"], cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        text = ""
        while "plan 4 dispatched" not in text and (line := demo.stdout.readline()):
            text += line
        demo.send_signal(signal.SIGINT)
        rest, errors = demo.communicate(timeout=PATIENCE_S)
    assert (demo.returncode, errors) == (0, "")
    assert "synthetic" in text
    assert "plan 4 dispatched" in text
    assert "Released 8 of 8 homes" in rest
    assert re.search(r"Regulation earned .* mean score of (0\.9|1\.0)", rest)
    assert not list(tmp_path.iterdir())
