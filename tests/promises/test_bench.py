"""The test bench does what docs/simulator.md told its users. Its arguments are in the inventory of Python names."""

import json

import pytest
from pymodbus.client import AsyncModbusTcpClient, ModbusTcpClient

from tests.promises.stage import NOON, PATIENCE_S, Stage
from tests.support.servers import wait_for
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.simulator.bench import Bench, Replay

# Sungrow's registers, and the values that force a discharge.
MODE, DIRECTION, POWER_W, DISCHARGE_LIMIT = 13049, 13050, 13051, 33047
FORCED, DISCHARGE = 2, 0xBB


def test_the_fixture_gives_a_bench_with_every_documented_attribute(vpp_bench):
    now = [0.0]
    bench = vpp_bench("sungrow", soc=0.8, clock=lambda: now[0])
    bench.home.demand = lambda _time: (3.0, 0.5)
    assert not bench.forced
    with ModbusTcpClient(bench.address.host, port=bench.address.port) as client:
        for address, word in ((DISCHARGE_LIMIT, 400), (MODE, FORCED), (DIRECTION, DISCHARGE), (POWER_W, 1900)):
            client.write_register(address, word, device_id=bench.address.unit)
    now[0] = 360.0
    bench.step()

    assert bench.forced
    assert bench.home.batteries[0].power_kw == pytest.approx(1.9)
    assert bench.home.batteries[0].soc == pytest.approx(0.8 - 1.9 * 0.1 / 0.95 / 10, abs=1e-4)
    assert bench.home.grid_kw == pytest.approx(3.0 - 0.5 - 1.9)
    last = bench.writes[-1]
    assert (last.time, last.unit, last.function, last.address, list(last.words)) == (0, 1, 6, POWER_W, [1900])
    assert (bench.flash_writes, bench.connections) == (1, 1)
    bench.put(address=MODE, words=[0], unit=1)
    assert bench.get(address=MODE, count=2, unit=1) == [0, DISCHARGE]


async def test_a_bench_runs_on_the_callers_loop_and_takes_faults():
    async with Bench("sungrow") as bench, AsyncModbusTcpClient(bench.address.host, port=bench.address.port) as client:
        bench.fault(kind="exception", seconds=3600)
        assert (await client.read_holding_registers(MODE)).exception_code == 4
        bench.clear_faults()
        assert (await client.read_holding_registers(MODE)).registers == [0]


def test_a_bench_on_mqtt_notes_the_topic_and_payload_of_each_write(broker, tmp_path):
    with (
        Stage(tmp_path / "client", broker, NOON) as stage,
        Bench("mqtt", broker=Broker("127.0.0.1", broker.port)) as bench,
    ):
        stage.send("vpp/site/simulated/command", "{}")
        (write,) = wait_for(lambda: list(bench.writes), PATIENCE_S)
    assert write.time > 0
    assert (write.topic, json.loads(write.payload)) == ("vpp/site/simulated/command", {})


def test_a_replay_serves_a_capture_and_notes_writes(tmp_path):
    capture = tmp_path / "capture.txt"
    capture.write_text("[40000]: 0x5375  # the start of a SunSpec map\n")
    with Replay(capture) as replay, ModbusTcpClient(replay.address.host, port=replay.address.port) as client:
        assert client.read_holding_registers(40000).registers == [0x5375]
        assert client.write_register(40000, 1).exception_code == 2
    assert [write.address for write in replay.writes] == [40000]
