"""Runs the daemon under load, on a real Mosquitto and InfluxDB, and exits 1 if a target is missed."""

import argparse
import asyncio
import os
import shutil
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.service import LIFETIME_S, Service, running, write_config
from benchmarks.swarm import Swarm
from benchmarks.targets import Target, conclude
from tests.support.servers import InfluxDB, Mosquitto
from vpp_drivers.mqtt.connection import Broker

_REPORT_EVERY_S = 10
_DEAD_EVERY = 10
_LOG_LAG_S = 0.2  # a plan's line in the log may be read this much later than its commands are made
_LAST_COMMANDS_S = 15  # a plan this close to the end is not judged


def on_mqtt(folder: Path, broker: Mosquitto, influx: InfluxDB, sites: int, seconds: float) -> Iterator[Target]:
    database = f"mqtt{sites}"
    config = write_config(
        folder,
        pd.DataFrame({"id": range(sites)}),
        mqtt={"url": broker.url},
        influxdb={"url": influx.url, "database": database},
    )
    swarm = Swarm(sites, Broker("127.0.0.1", broker.port), _REPORT_EVERY_S)

    async def load() -> None:
        swarm.connection.start()
        await swarm.connection.ready.wait()
        await asyncio.sleep(2)  # for the daemon's own subscription
        await asyncio.gather(swarm.report(seconds), asyncio.to_thread(service.watch, seconds + 3))
        await swarm.connection.close()

    with running("run", config) as process:
        service = Service(process, config)
        started = time.time()
        asyncio.run(load())
        slow, mean_s = service.slow_cycles, service.mean_cycle_s
        award_kw = service.metric('vpp_award_kw{market="regulation"}')
        while service.metric("vpp_backlog_points") > 10 * sites and time.time() < started + 2 * seconds:
            time.sleep(1)
    stored = sum(row["count"] for row in influx.query("SELECT count(soc) FROM battery", database))
    plans = [made for made in service.plans if started < made < started + seconds - _LAST_COMMANDS_S]
    whole = [made for made in plans if made > started + 2 * _REPORT_EVERY_S]  # by when every site has reported
    wait_s = max((swarm.longest_wait_s(made - _LOG_LAG_S, LIFETIME_S) for made in whole), default=np.nan)
    *_, middle_gb, _, last_gb = (float(np.mean(part)) for part in np.array_split(service.memory_gb, 5))

    name = f"{sites:,} MQTT sites"
    print(f"{name}: {swarm.sent:,} readings, {swarm.commands:,} commands, {len(plans)} plans", end="; ")
    print(f"{award_kw:,.0f} kW of regulation; a cycle takes {1000 * mean_s:.0f} ms on average\n", flush=True)
    yield f"{name}: readings that are not in InfluxDB once", abs(swarm.sent - stored), "readings", 0
    yield "From a plan until the last site has its command", wait_s, "s", 10
    yield "Control cycles over 500 ms", 100 * slow, "%", 1
    yield "Peak memory, with the planner's", max(service.memory_gb), "GB", 1.5
    yield "Memory in the last fifth of the run, against the middle one", last_gb / middle_gb, "times", 1.05


def on_modbus(folder: Path, influx: InfluxDB, devices: int, seconds: float) -> Iterator[Target]:
    """Of the dead, half refuse the connection, and half take it and never answer."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(devices)]
        ports = [each.getsockname()[1] for each in sockets]
        sites = pd.DataFrame({"id": range(devices), "port": ports})
        sites = sites.assign(driver="modbus", profile="sunspec-704", host="127.0.0.1")
        (folder / "simulated").mkdir()
        simulated = write_config(folder / "simulated", living := sites[sites.id % _DEAD_EVERY > 0])
        config = write_config(folder, sites, influxdb={"url": influx.url, "database": "modbus"})
        for number, each in enumerate(sockets):
            if number % (2 * _DEAD_EVERY):
                each.close()
        simulator = stack.enter_context(running("sim", simulated))
        assert simulator.stderr is not None
        print(" ", simulator.stderr.readline(), end="", file=sys.stderr)
        service = Service(stack.enter_context(running("run", config)), config)
        service.watch(seconds)
        name, served = f"{devices} Modbus devices, a tenth dead", service.metric('vpp_sites{status="ok"}')
        print(f"{name}: a cycle takes {1000 * service.mean_cycle_s:.0f} ms on average\n", flush=True)
        yield f"{name}: control cycles over 500 ms", 100 * service.slow_cycles, "%", 1
        yield "Living devices that are not in service at the end", len(living) - served, "devices", 0


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.load", description=__doc__)
    parser.add_argument("--sites", type=int, nargs="*", default=[100, 10_000], help="on MQTT; 100 is the baseline")
    parser.add_argument("--minutes", type=float, default=10, help="for each fleet of over 100 sites; 3 for the rest")
    parser.add_argument("--devices", type=int, default=500, help="on Modbus; 0 for none")
    options = parser.parse_args()
    programs = [shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in ("mosquitto", "influxd")]
    if None in programs:
        sys.exit("It needs Mosquitto and InfluxDB 1: apt-get install mosquitto influxdb")
    targets: list[Target] = []
    with TemporaryDirectory(prefix="vpp-load-") as scratch, ExitStack() as stack:

        def folder(name: object) -> Path:
            (path := Path(scratch, str(name))).mkdir()
            return path

        broker, influx = Mosquitto(programs[0], Path(scratch, "broker")), InfluxDB(programs[1], Path(scratch, "influx"))
        broker.settings += "\nmax_queued_messages 0"  # one connection stands for every site
        for server in (broker, influx):
            stack.callback(server.start().stop)
        short_s = 60 * min(options.minutes, 3)
        for sites in options.sites:
            targets += on_mqtt(folder(sites), broker, influx, sites, 60 * options.minutes if sites > 100 else short_s)
        if options.devices:
            targets += on_modbus(folder("modbus"), influx, options.devices, short_s)
    conclude(targets)


if __name__ == "__main__":
    main()
