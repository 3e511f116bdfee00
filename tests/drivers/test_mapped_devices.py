"""Devices with MQTT topics of their own, on Mosquitto."""

import json

import pytest
from pytest import approx

from tests.support.build import MONDAY
from tests.support.live import caught_up, until
from tests.support.rig import rig
from vpp.demo.run import SteppedClock
from vpp_drivers.errors import DeviceError
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.mapped import MappedRegisters, Switchboard
from vpp_drivers.profiles.catalog import find_profile

PROFILE = """
title: A battery with one JSON topic
mqtt: {stale_after: 20s}
battery_power: ac
responds_within: 2s
registers:
  soc: {topic: "acme/{serial}/state", path: packs.0.soc, scale: 100, range: [0, 100]}
  power: {topic: "acme/{serial}/state", path: ac.kw, scale: -1000}
  grid: {topic: "acme/{serial}/grid"}
  setpoint: {write_topic: "acme/{serial}/set", path: power.kw, scale: -1000}
  seconds: {write_topic: "acme/{serial}/set", path: for}
read: {soc_percent: soc, battery_w: power}
meter: {watts: grid, positive: import}
timer: {kind: set}
steps:
  set: [{setpoint: power_w, seconds: timer_s}]
  release: [{seconds: 0}]
if_the_controller_dies: It stops.
"""


async def test_a_victron_gx_is_read_commanded_and_cleared_with_null(broker):
    async with rig("victron-gx", broker=Broker("127.0.0.1", broker.port), load_kw=4, soc=0.62) as r:
        for kw, watts in ((-2.5, 5500), (1.5, 1500), (0, 3000)):
            await r.cycle((kw, kw))
            await until(lambda kw=kw: r.bench.step() or r.power_kw == approx(kw))
            write = r.bench.writes[-1]
            assert (write.topic, json.loads(write.payload)) == (
                "W/simulated/hub4/0/Overrides/Setpoint",
                {"value": watts},
            )
            for _ in range(8):
                await r.cycle()
            assert (r.readings[-1].grid_kw, r.readings[-1].batteries[0].battery_kw) == approx((3 - kw, kw))
        assert r.readings[0].batteries[0].soc == approx(0.62, abs=0.001)
        await r.release()
        await until(lambda: not r.bench.forced)
        assert (json.loads(r.bench.writes[-1].payload), r.faults) == ({"value": None}, [])


async def test_a_gx_whose_values_stand_still_is_alive_and_a_silent_one_is_not(broker):
    async with rig("victron-gx", broker=Broker("127.0.0.1", broker.port), load_kw=1) as r:
        r.step_s = 10
        await r.run(100)
        assert (len(r.readings), r.faults) == (10, [])
        r.bench.fault("silence")
        await r.run(40)
        assert "nothing has come" in r.faults[0]
        r.bench.clear_faults()
        await r.cycle()
        assert r.readings[-1].time == r.clock()


async def test_paths_units_and_signs_are_mapped_and_what_is_bad_or_old_is_absent(broker, tmp_path):
    (tmp_path / "acme.yaml").write_text(PROFILE)
    clock, address, written = SteppedClock(MONDAY), Broker("127.0.0.1", broker.port), []
    device = Connection(address, ["acme/7/set"], lambda _, payload: written.append(json.loads(payload)), print, print)
    board = Switchboard(address)
    registers = MappedRegisters(board, find_profile("acme.yaml", tmp_path, "").spec, {"serial": "7"}, clock)
    device.start()
    await device.ready.wait()
    await board.connect().ready.wait()

    async def read(**payloads):
        for topic, payload in payloads.items():
            device.publish(f"acme/7/{topic}", payload.encode(), qos=1)
        await caught_up(device, board.connect())
        return list((await registers.read(["soc", "power", "grid"])).values())

    try:
        assert await read(state='{"packs": [{"soc": 0.4}], "ac": {"kw": "1.5"}}', grid="250") == [40, -1500, 250]
        assert await read(state='{"packs": [{"soc": 40}], "ac": {"kw": NaN}}', grid="") == [None, None, None]
        await read(state='{"packs": [], "ac": {"kw": 1}}')
        clock.now += 21
        assert await read(grid="-3") == [None, None, -3]
        await registers.write({"setpoint": 2500, "seconds": 60})
        await until(lambda: written == [{"power": {"kw": -2.5}, "for": 60}])
        clock.now += 21
        with pytest.raises(DeviceError, match="nothing has come"):
            await read()
    finally:
        await board.close()
        await device.close()
