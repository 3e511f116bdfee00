"""Sets a fleet under an award, with its daemon, on Mosquitto and InfluxDB, each behind a proxy."""

import asyncio
import json
import resource
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing
from datetime import datetime

from tests.support.api import Api
from tests.support.build import BATTERY, write_config
from tests.support.live import daemon, until
from tests.support.proxy import MqttProxy, Proxy
from vpp.config.loading import load_settings
from vpp.simulation.homes import SimulatedFleet
from vpp.storage.offers import keep_offers
from vpp.storage.state import StateStore
from vpp.trading.book import Offer
from vpp_drivers.mqtt.protocol import Topics

REPORT_EVERY_S = 2
AWARD_KW_A_SITE = 2


class SoakStage:
    """The proxies see what truly passed. Each of `losing` is asked whether a packet on its link is to be lost."""

    def __init__(self, service_link, sites_link, store_link):
        self.service_link, self.sites_link, self.store_link = service_link, sites_link, store_link
        self.api = Api(open=True)
        self.reached = set()  # the site and the time of each reading that was passed to the service
        self.newest = {}  # the epoch and seq of the last command that the service sent to each site
        self.losing = dict.fromkeys(("to broker", "to sites"), lambda _packet, _passage: False)
        self.reporting = True
        service_link.upward, service_link.downward = self._from_service, self._to_service
        sites_link.downward = lambda packet, passage: not self.losing["to sites"](packet, passage)

    async def ask(self, call, *arguments, **options):
        """The proxies run on this loop, so a request must not block it."""
        return await asyncio.to_thread(call, *arguments, **options)

    async def holds(self, condition, seconds=120):
        """Returns whether a condition, which may ask the API, comes to hold."""
        deadline = time.monotonic() + seconds
        while not await self.ask(condition):
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0.3)
        return True

    async def live(self):
        """The homes report in turn, as real ones do."""
        homes = list(self.homes.values())
        while True:
            for turn in range(10):
                started = time.monotonic()
                for home in homes[turn::10]:
                    home.step()
                    home.port.writes.clear()
                    if self.reporting:
                        home.report()
                await asyncio.sleep(max(started + REPORT_EVERY_S / 10 - time.monotonic(), 0.02))

    def _from_service(self, packet, passage):
        if packet.topic.endswith("/command"):
            command = json.loads(packet.json)
            self.newest[Topics.site_of(packet.topic)] = command["epoch"], command["seq"]
        return not self.losing["to broker"](packet, passage)

    def _to_service(self, packet, _passage):
        if packet.topic.endswith("/telemetry"):
            measured = datetime.fromisoformat(json.loads(packet.json)["time"]).timestamp()
            self.reached.add((Topics.site_of(packet.topic), round(1000 * measured)))
        return True


@asynccontextmanager
async def soak_stage(folder, broker, influx, sites):
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))  # each site takes three
    async with AsyncExitStack() as stack:
        links = MqttProxy(broker.port), MqttProxy(broker.port), Proxy(influx.port)
        stage = SoakStage(*[await stack.enter_async_context(link) for link in links])
        stack.enter_context(stage.api)
        (folder / "homes").mkdir()
        fleet = SimulatedFleet(
            load_settings(_configure(folder / "homes", stage, stage.sites_link, sites)), time.time, 1
        )
        stage.homes = fleet.mqtt_homes
        with closing(StateStore(folder / "state")) as store:
            start, award_kw = time.time() // 3600 * 3600, AWARD_KW_A_SITE * sites
            keep_offers(
                store,
                [Offer("reserve", start + 3600 * n, start + 3600 * (n + 1), award_kw, award_kw) for n in range(3)],
            )
        stage.daemon = stack.enter_context(daemon(_configure(folder, stage, stage.service_link, sites)))
        await fleet.start()
        stack.push_async_callback(fleet.close)
        stack.callback(asyncio.create_task(stage.live()).cancel)
        await until(lambda: stage.daemon.plans and all(home.commanded for home in stage.homes.values()))
        yield stage


def _configure(folder, stage, link, sites):
    battery = BATTERY | {"capacity_kwh": 30, "initial_soc": 0.7}
    return write_config(
        folder,
        planning={"interval": "1min", "horizon": "20min", "terminal_value_per_kwh": 0.2, "solver": "sweep"},
        sites=[{"id": f"home-{number}", "batteries": [battery]} for number in range(sites)],
        markets={"reserve": {"price": 10, "block": "1h", "backing": "15min"}},
        mqtt={"url": link.url},
        influxdb={"url": f"http://127.0.0.1:{stage.store_link.port}", "database": "vpp"},
        api=stage.api.keys,
    )
