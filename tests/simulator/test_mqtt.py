"""The MQTT families, through Mosquitto."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from vpp_drivers.messages import BatteryCommand, Command
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.protocol import Topics, encode
from vpp_drivers.simulator.bench import Bench

SOC, BATTERY = "N/simulated/system/0/Dc/Battery/Soc", "N/simulated/system/0/Dc/Battery/Power"
SETPOINT = "W/simulated/hub4/0/Overrides/Setpoint"


@asynccontextmanager
async def listening(family, broker, clock, topic):
    """A bench, a way to publish, and a wait for the next message on a topic that gives all that came up to it."""
    at, messages = Broker("127.0.0.1", broker.port), asyncio.Queue()
    client = Connection(at, [topic], lambda *message: messages.put_nowait(message), lambda: None, print)

    async def until(wanted):
        heard = {}
        while wanted not in heard:
            name, payload = await asyncio.wait_for(messages.get(), 5)
            heard[name] = json.loads(payload)
        return heard

    client.start()
    try:
        await client.ready.wait()
        async with Bench(family, clock=clock, broker=at) as bench:
            yield bench, client.publish, until
    finally:
        await client.close()


async def test_a_gx_reports_changes_while_its_keepalive_lasts_and_its_setpoint_outlives_it(broker, clock):
    async with listening("victron-gx", broker, clock, "N/#") as (bench, publish, until):
        publish("R/simulated/keepalive", b"")
        everything = await until("N/simulated/full_publish_completed")
        assert (everything[SOC], everything[BATTERY]) == ({"value": 50}, {"value": -1000})

        publish("R/simulated/keepalive", b'{"keepalive-options": ["suppress-republish"]}')
        publish(SETPOINT, b'{"value": 3000}')
        changes = await until(SETPOINT.replace("W/", "N/"))
        assert (changes[BATTERY], SOC in changes) == ({"value": 2000}, False)

        clock.now += 61
        publish(SETPOINT, b"nonsense")
        publish(BATTERY.replace("N/", "R/"), b"")
        assert (await until(BATTERY), bench.forced) == ({BATTERY: {"value": 2000}}, True)

        publish(SETPOINT, b'{"value": null}')
        publish(BATTERY.replace("N/", "R/"), b"")
        assert (await until(BATTERY), bench.forced) == ({BATTERY: {"value": -1000}}, False)
        assert [write.topic for write in bench.writes] == [SETPOINT] * 3


async def test_a_home_on_the_projects_protocol_obeys_until_its_command_expires_and_survives_a_drop(broker, clock):
    telemetry = "vpp/site/simulated/telemetry"
    async with listening("mqtt", broker, clock, telemetry) as (bench, publish, until):
        charge = BatteryCommand(-2, -2, 0, 0, 0, 1)
        publish("vpp/site/simulated/command", encode(Command(1, 1, clock.now + 30, (charge,))))
        while (await until(telemetry))[telemetry]["grid_kw"] != 3:
            pass
        bench.fault("drop", 0)
        while bench.connections < 2:
            await until(telemetry)
        assert bench.forced
        clock.now += 30
        assert (bench.forced, bench.home.grid_kw) == (False, 0)


@pytest.mark.parametrize("family", ["mqtt", "victron-gx"])
async def test_benches_with_names_share_a_broker_and_each_obeys_only_its_own_commands(broker, clock, vpp_bench, family):
    at = Broker("127.0.0.1", broker.port)
    left, right = (vpp_bench(family, name=name, broker=at, clock=clock) for name in ("left", "right"))
    command = Command(1, 1, clock() + 60, (BatteryCommand(-2, -2, 0, 0, 0, 1),))
    messages = {
        "mqtt": (Topics().command("right"), encode(command)),
        "victron-gx": (SETPOINT.replace("simulated", "right"), b'{"value": 3000}'),
    }
    client = Connection(at, ["unused"], print, lambda: None, print)
    client.start()
    try:
        await client.ready.wait()
        client.publish(*messages[family])
        async with asyncio.timeout(30):
            while not right.forced:  # noqa: ASYNC110 (the bench runs on another thread)
                await asyncio.sleep(0.01)
    finally:
        await client.close()
    assert (right.name, right.home.batteries[0].power_kw) == ("right", -2)
    assert (left.forced, left.writes) == (False, [])
