"""Thousands of simple MQTT sites in one process, cheap enough to share two cores with the service."""

import asyncio
import json
import math
import time
from array import array

import numpy as np

from vpp.series.slots import stamp
from vpp_drivers.messages import BatteryReading, Reading
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.protocol import Topics, decode_command, encode

CAPACITY_KWH, POWER_KW = 10.0, 5.0
_TICK_S = 0.05


class Swarm:
    """The sites share one connection, and report in turn. It is the trading desk too, and sends a signal every 2 s."""

    def __init__(self, sites: int, broker: Broker, every_s: float) -> None:
        self._topics, self._every_s = Topics(), every_s
        rng = np.random.default_rng(0)
        self._load_kw, self._soc = rng.uniform(0.3, 2, sites).tolist(), rng.uniform(0.3, 0.9, sites).tolist()
        self._bands = [(-POWER_KW, POWER_KW, 0.0)] * sites
        self._signal = 0.0
        self._commands = array("d")  # for each: its site, when it expires, and when it came
        self.sent = 0
        self.connection = Connection(broker, [self._topics.command("+")], self._obey, lambda: None, print)

    async def report(self, seconds: float) -> None:
        started, sites, signalled = time.monotonic(), len(self._soc), 0.0
        while (age_s := time.monotonic() - started) < seconds:
            now = time.time()
            if age_s >= signalled + 2:
                signalled, self._signal = age_s, 0.6 * math.sin(age_s / 15)
                signal = {"time": stamp(now), "regulation": self._signal}
                self.connection.publish("vpp/market/signal", json.dumps(signal).encode(), qos=1)
            while self.sent < age_s / self._every_s * sites:
                self._report(self.sent % sites, now)
                self.sent += 1
            await asyncio.sleep(_TICK_S)

    @property
    def commands(self) -> int:
        return len(self._commands) // 3

    def longest_wait_s(self, since: float, lifetime_s: float) -> float:
        """Until every site held a command that was made after that time."""
        site, expires, came = np.array(self._commands).reshape(-1, 3).T
        first, later = np.full(len(self._soc), np.inf), expires - lifetime_s >= since
        np.minimum.at(first, site[later].astype(int), came[later])
        return float(first.max() - since)

    def _report(self, site: int, now: float) -> None:
        low_kw, high_kw, regulation_kw = self._bands[site]
        base_kw = min(max(self._load_kw[site], low_kw), high_kw)
        kw = base_kw + self._signal * regulation_kw
        self._soc[site] = soc = min(max(self._soc[site] - kw * self._every_s / 3600 / CAPACITY_KWH, 0), 1)
        reading = Reading(now, self._load_kw[site] - kw, 0.0, (BatteryReading(soc, kw, base_kw),))
        self.connection.publish(self._topics.telemetry(str(site)), encode(reading))

    def _obey(self, topic: str, payload: bytes) -> None:
        site, command = int(Topics.site_of(topic)), decode_command(payload)
        (battery,) = command.batteries
        self._bands[site] = battery.min_kw, battery.max_kw, battery.regulation_kw
        self._commands.extend((site, command.expires, time.time()))
