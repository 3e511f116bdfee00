"""The demo: the daemon's dispatcher, a broker and simulated homes in one process, on a clock that waits for them."""

import asyncio
import json
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from importlib.resources import files
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from vpp.config.loading import load_settings
from vpp.config.settings import Settings
from vpp.demo.view import DemoView
from vpp.series.slots import DAY_S, Slots, to_index
from vpp.service.dispatcher import Dispatcher
from vpp.service.live import live_surroundings
from vpp.simulation import synthetic
from vpp.simulation.broker import start_broker
from vpp.simulation.homes import SimulatedFleet
from vpp.web.server import serving
from vpp_drivers.process import pause, stop_event

_HOMES = 8
_START_HOUR = 15.75  # just before the evening's prices, so that the first plans differ
_SPEED = 150  # at most; an interval then takes two seconds
_PRICED_DAYS = 366
_PATIENCE_S = 5.0
_USUAL_PORT = 8080
_DATABASE = "vpp_demo"  # so that synthetic readings never mix with a real fleet's


class SteppedClock:
    def __init__(self, now: float) -> None:
        self.now = now

    def __call__(self) -> float:
        return self.now


async def run_demo(view: DemoView, duration_s: float, port: int | None = None, influx_url: str | None = None) -> None:
    """With no `port`, the console takes 8080, or any that is free."""
    stopping, ends = stop_event(), time.monotonic() + duration_s
    clock = SteppedClock(time.time() // DAY_S * DAY_S + 3600 * _START_HOUR)
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="vpp-demo-")))
        settings = _generate(folder, clock.now, port, influx_url)
        view.introduce(settings)
        stack.push_async_callback((await start_broker("tcp", str(settings.mqtt_broker()))).shutdown)
        homes = SimulatedFleet(settings, clock, settings.timing.period_s)
        await homes.start()
        stack.push_async_callback(homes.close)
        dispatcher = Dispatcher(settings, live_surroundings(settings, clock), awarding_itself=True)
        on_cycle = await stack.enter_async_context(serving(dispatcher))
        try:
            await _connect(dispatcher, homes)
            with view.live():
                while not stopping.is_set() and time.monotonic() < ends:
                    started = time.monotonic()
                    clock.now += settings.timing.period_s
                    planned = await _step(dispatcher, homes, settings, clock.now)
                    on_cycle(time.monotonic() - started)
                    view.show(settings, dispatcher, homes, clock.now, planned)
                    await pause(stopping, started + settings.timing.period_s / _SPEED - time.monotonic())
        finally:
            clock.now += 1
            await dispatcher.stop()
        await _until(lambda: not any(home.commanded for home in homes.sites.values()))
        view.conclude(settings, dispatcher, homes)


async def _step(dispatcher: Dispatcher, homes: SimulatedFleet, settings: Settings, now: float) -> bool:
    """One control period, in which time stands still until every message has arrived. Says whether it had a plan."""
    homes.step()
    homes.report()
    rows = [dispatcher.step.fleet.row_of[site] for site in homes.mqtt_homes]

    def all_heard() -> bool:
        dispatcher.parts.intake.admit()
        return bool((dispatcher.step.gate.last_heard[rows] == now).all())

    await _until(all_heard)
    plans = dispatcher.parts.planning.made
    dispatcher.step.trader.activations.take_signal(now, synthetic.regulation_signal(now), now)
    if dispatcher.step.plan is None or now % settings.portfolio.interval_s == 0:
        await dispatcher.parts.planning.want()
    if dispatcher.parts.planning.made == plans:
        dispatcher.control_step()
    await _deliver(dispatcher, homes)
    await _until(lambda: all(home.signal.time == now for home in homes.mqtt_homes.values()))
    return dispatcher.parts.planning.made > plans


async def _deliver(dispatcher: Dispatcher, homes: SimulatedFleet) -> None:
    await dispatcher.parts.drivers.drain()
    if (driver := dispatcher.parts.drivers.mqtt) is not None:
        await _until(lambda: all(home.command == driver.latest(site) for site, home in homes.mqtt_homes.items()))


async def _connect(dispatcher: Dispatcher, homes: SimulatedFleet) -> None:
    dispatcher.start()
    connections = [*dispatcher.parts.drivers.connections, *(home.connection for home in homes.mqtt_homes.values())]
    await _until(lambda: all(connection.ready.is_set() for connection in connections))
    await _deliver(dispatcher, homes)


async def _until(condition: Callable[[], bool]) -> None:
    """A message that never comes slows the demo; it does not stop it."""
    deadline = time.monotonic() + _PATIENCE_S
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110 (no one event marks these conditions)
        await asyncio.sleep(0.002)


def _free_port(wanted: int) -> int:
    try:
        with socket.create_server(("127.0.0.1", wanted)) as server:
            return server.getsockname()[1]
    except OSError:
        return _free_port(0)


def _generate(folder: Path, now: float, port: int | None, influx_url: str | None) -> Settings:
    """Write the configuration, two weeks of history and a year of prices, and load them as `vpp run` would."""
    past = Slots(now - 14 * DAY_S, 900, 15 * 96).starts
    load_kw, pv_kw = synthetic.demand_kw(np.arange(_HOMES), past)
    rows = pd.MultiIndex.from_product(
        [[f"home-{n + 1}" for n in range(_HOMES)], to_index(past)], names=["site", "time"]
    )
    pd.DataFrame({"load_kw": load_kw.ravel(), "pv_kw": pv_kw.ravel()}, rows).round(3).to_csv(folder / "history.csv")
    hours = Slots(now, 3600, 24 * _PRICED_DAYS).starts
    pd.DataFrame(synthetic.prices(hours), to_index(hours).rename("time")).round(2).to_csv(folder / "prices.csv")

    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        ports = {"broker_port": first.getsockname()[1], "modbus_port": second.getsockname()[1]}
        ports["api_port"] = port or _free_port(_USUAL_PORT)
    text = Template((files("vpp.demo") / "demo.yaml").read_text()).substitute(ports)
    if influx_url is not None:
        text += f"influxdb: {json.dumps({'url': influx_url, 'database': _DATABASE})}\n"
    (folder / "vpp.yaml").write_text(text)
    return load_settings(folder / "vpp.yaml")
