"""Every family, the gateway and the conformance test as real processes on the real clock."""

import asyncio
import json
import signal
import subprocess
import time
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path

from pytest import approx

from tests.support.build import BATTERY, VPP, write_config
from tests.support.live import daemon, until
from tests.support.rig import MODBUS_FAMILIES, profile_of
from tests.support.servers import PATIENCE_S
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.simulator.bench import Bench

CHARGE = {"interval": "1h", "horizon": "2h", "terminal_value_per_kwh": 1}
RATINGS = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}


def driver_of(family, bench):
    if family == "victron-gx":
        return {"type": "mqtt", "profile": family, "names": {"portal": "simulated"}}
    return {"type": "modbus", "profile": profile_of(family).name, "host": "127.0.0.1", "port": bench.address.port}


def power_kw(bench):
    bench.step()
    return bench.home.batteries[0].power_kw


@contextmanager
def process(*arguments):
    running = subprocess.Popen([*VPP, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    try:
        yield running
    finally:
        running.kill()
        print(log := running.communicate()[1])
        assert "Traceback" not in log


def gateway_file(folder, broker, family, bench):
    config = {"id": "home", "mqtt": {"url": broker.url}, "driver": driver_of(family, bench), "batteries": [RATINGS]}
    (folder / "gateway.yaml").write_text(json.dumps(config | {"period": "0.5s", "state_dir": "gateway"}))
    return folder / "gateway.yaml"


async def test_after_kill_9_each_family_reverts_by_its_timer_or_is_restored_at_the_next_start(broker, tmp_path):
    skipped_s, on_mqtt = 0.0, {"victron-gx": Broker("127.0.0.1", broker.port)}
    async with AsyncExitStack() as stack:
        benches = {
            family: await stack.enter_async_context(
                Bench(family, clock=lambda: time.time() + skipped_s, broker=on_mqtt.get(family), soc=0.3)
            )
            for family in (*MODBUS_FAMILIES, "victron-gx")
        }
        benches["sma"].fault("no-revert")  # as one that is set to keep its last value
        sites = [
            {"id": family, "batteries": [BATTERY], "driver": driver_of(family, bench)}
            for family, bench in benches.items()
        ]
        stays = {"sma", "victron", "victron-gx"}
        for site in sites:
            site["driver"] |= {"allow_no_watchdog": site["id"] in stays}
        stored = {"sunspec-124": (40350, 40358, 40360), "solaredge": (0xE004, 0xE005, 0xE00A), "huawei": (47087,)}

        def settings():
            return [benches[family].get(address) for family, addresses in stored.items() for address in addresses]

        owners = settings()
        config = write_config(tmp_path, sites=sites, mqtt={"url": broker.url}, planning=CHARGE)
        with daemon(config) as running:
            await until(lambda: all(power_kw(bench) < -0.5 for bench in benches.values()))
            await running.stop(signal.SIGKILL)
        skipped_s = 61.0
        assert {family for family, bench in benches.items() if bench.forced} == stays

        def restored():
            return settings() == owners and not any(bench.forced for bench in benches.values())

        assert settings() != owners
        (tmp_path / "state" / "handover.npz").unlink()  # as for a start that comes too late to go on with the plan
        with daemon(config) as running:
            held = {family: len(benches[family].writes) for family in stays}
            await until(lambda: all(len(benches[family].writes) > count for family, count in held.items()))
            assert benches["sma"].writes[held["sma"]].words == (0, 803)
            assert benches["victron"].writes[held["victron"]].words == (0, 0)
            assert json.loads(benches["victron-gx"].writes[held["victron-gx"]].payload) == {"value": None}
            await until(lambda: running.plans)
            assert await running.stop() == 0
        skipped_s += 61  # Kostal's release is its timeout
        await until(restored)


async def test_daemon_broker_gateway_and_inverter_are_a_chain_and_a_cut_broker_releases_the_battery(broker, tmp_path):
    """Victron has no timer of its own, so only the gateway can have released it."""
    control = {"period": "0.5s", "command_lifetime": "5s"}
    config = write_config(tmp_path, mqtt={"url": broker.url}, planning=CHARGE, control=control)
    async with Bench("victron", soc=0.3) as bench:
        with daemon(config), process("gateway", gateway_file(tmp_path, broker, "victron", bench)) as gateway:
            await until(lambda: power_kw(bench) < -0.5)
            status = await asyncio.to_thread(Path(f"/proc/{gateway.pid}/maps").read_text)
            assert not any(heavy in status for heavy in ("/scipy/", "pandas", "highs", "llvmlite"))

            await asyncio.to_thread(broker.stop)
            await until(lambda: not bench.forced)
            assert power_kw(bench) == approx(1)

            await asyncio.to_thread(broker.start)
            await until(lambda: power_kw(bench) < -0.5)
            gateway.terminate()
            assert await asyncio.to_thread(gateway.wait, PATIENCE_S) == 0
            assert (bench.forced, bench.get(2901)) == (False, [0])


async def test_the_conformance_command_on_modbus_and_on_the_protocol(broker, tmp_path):
    async with (
        Bench("sungrow") as inverter,
        Bench("mqtt", broker=Broker("127.0.0.1", broker.port)) as site,
        Bench("victron") as interrupted,
    ):
        common = "--yes", "--timer", "3s", "--state-dir"
        with (
            process(
                "conformance",
                f"modbus://127.0.0.1:{inverter.address.port}",
                *common,
                tmp_path,
                "--junit",
                tmp_path / "a.xml",
            ) as a,
            process("conformance", broker.url, "--site", "simulated", *common, tmp_path, "--json") as b,
            process("conformance", f"modbus://127.0.0.1:{interrupted.address.port}", *common, tmp_path / "c") as c,
        ):
            await until(lambda: interrupted.forced)
            c.terminate()
            await until(lambda: None not in (a.poll(), b.poll(), c.poll()), 120)
            assert (a.returncode, b.returncode, c.returncode) == (0, 0, 1)
            assert json.loads(b.stdout.read())["passed"]
        assert 'failures="0" errors="0"' in (tmp_path / "a.xml").read_text()
        assert [inverter.forced, site.forced, interrupted.forced] == [False] * 3
