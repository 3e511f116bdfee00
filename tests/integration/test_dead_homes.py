"""Homes whose brokers hang delay nothing else."""

import threading

from tests.support.build import BATTERY, settings
from tests.support.live import until
from tests.support.servers import PATIENCE_S
from vpp.demo.run import SteppedClock
from vpp.service.dispatcher import Dispatcher
from vpp.service.live import live_surroundings
from vpp_drivers.messages import BatteryReading, Reading
from vpp_drivers.mqtt.paho_wire import PahoDialler


async def test_a_plan_is_made_while_more_attempts_to_connect_hang_than_any_pool_has_threads(tmp_path, monkeypatch):
    over, hanging = threading.Event(), []

    def hang(_dialler):
        hanging.append(None)
        over.wait(2 * PATIENCE_S)
        raise TimeoutError

    monkeypatch.setattr(PahoDialler, "address", hang)
    gx = {"type": "mqtt", "profile": "victron-gx", "names": {"portal": "p"}, "allow_no_watchdog": True}
    drivers = [None, *(gx | {"broker": {"url": f"mqtt://127.0.0.1:{port}"}} for port in range(1, 41))]
    sites = [{"id": f"home-{n}", "driver": driver, "batteries": [BATTERY]} for n, driver in enumerate(drivers)]
    configured, clock = settings(tmp_path, sites=sites, mqtt={"url": "mqtt://127.0.0.1"}), SteppedClock(1.9e9)
    service = Dispatcher(configured, live_surroundings(configured, clock))
    service.start()
    try:
        await until(lambda: len(hanging) > 40)
        service.parts.intake.on_reading("home-0", Reading(clock(), 1, 0, (BatteryReading(0.5, 0),)))
        service.control_step()
        await until(lambda: service.parts.planning.made)
    finally:
        over.set()
        await service.stop(release=False)
