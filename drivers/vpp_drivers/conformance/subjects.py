"""A device under test, whether it is driven directly or speaks the protocol."""

import asyncio
import time
from contextlib import suppress
from typing import Protocol

import numpy as np

from vpp_drivers.direct.equipment import Equipment
from vpp_drivers.direct.saved_settings import SettingsStore
from vpp_drivers.direct.setup import SiteSetup
from vpp_drivers.direct.steps import Setpoint
from vpp_drivers.direct.wiring import Wiring
from vpp_drivers.driver import Clock
from vpp_drivers.errors import DeviceError
from vpp_drivers.messages import BatteryCommand, Command, Reading
from vpp_drivers.modbus.sunspec import discover
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.protocol import MalformedError, Topics, decode_reading, encode
from vpp_drivers.mqtt.sending import Fate
from vpp_drivers.net_load import NetLoadEstimator

_HEARD_WITHIN_S = 20.0


class DeviceUnderTest(Protocol):
    """Its methods raise DeviceError."""

    name: str
    cycle_s: float  # between two readings
    responds_within_s: float
    timer_s: float
    releases_within_s: float
    identity: dict[str, str]  # what is known of the device, for the report

    async def identify(self) -> None:
        """Adds to `identity` what the device says of itself. It raises nothing."""

    async def read(self) -> Reading: ...

    async def force(self, power_kw: float) -> None:
        """Follows `read`, and is repeated for as long as the power is wanted."""

    async def abandon(self) -> None:
        """Fall silent, as a controller that has died."""

    async def release(self) -> None: ...

    async def close(self) -> None: ...


class DirectSubject:
    def __init__(
        self, site: SiteSetup, settings_store: SettingsStore, timer_s: float, clock: Clock = time.time
    ) -> None:
        profile = site.batteries[0].profile
        self.name = f"{profile.name} at {site.batteries[0]}"
        self.cycle_s = max(site.cycle_s, 0.5)
        self.responds_within_s = profile.spec.responds_within
        self.timer_s = max(profile.timer_s(timer_s), 3 * self.cycle_s, 0 if profile.has_timer else 60)
        self.releases_within_s = 0.0 if profile.spec.steps.release else self.timer_s
        self._wiring = Wiring(site.batteries, clock)
        self._equipment = Equipment(site, self._wiring, settings_store, clock, self.timer_s)
        self._net_load = NetLoadEstimator(1, site.cycle_s)
        self._net_load_kw = 0.0
        self._battery = site.batteries[0]
        self.identity = {"profile": profile.name, "address": str(self._battery)}

    async def identify(self) -> None:
        if self._battery.broker is None:
            address = self._battery.address
            with suppress(DeviceError):
                device = await discover(self._wiring.link(address), address)
                self.identity |= await device.nameplate()

    async def read(self) -> Reading:
        reading = await self._equipment.read()
        powers_kw = np.array([[reading.grid_kw], [reading.batteries[0].battery_kw]])
        self._net_load_kw = float(self._net_load.update(reading.time, *powers_kw)[0])
        return reading

    async def force(self, power_kw: float) -> None:
        (inverter,) = self._equipment.inverters
        if inverter.obstacle:
            raise DeviceError(inverter.obstacle)
        await inverter.force(Setpoint(power_kw, self._net_load_kw - power_kw))

    async def abandon(self) -> None:
        await self._wiring.close()
        for inverter in self._equipment.inverters:
            inverter.order = None

    async def release(self) -> None:
        await self._equipment.release()
        if any(inverter.held for inverter in self._equipment.inverters):
            raise DeviceError("it declines to be released")

    async def close(self) -> None:
        await self._wiring.close()


class ProtocolSubject:
    """A site that applies the command law itself. Its batteries share the power equally."""

    cycle_s = 0.5
    responds_within_s = 10.0
    releases_within_s = 0.0

    def __init__(self, broker: Broker, topics: Topics, site: str, timer_s: float) -> None:
        self.name = f"site {site} on {broker}"
        self.timer_s = timer_s
        self._topic = topics.command(site)
        self._failure = f"nothing comes on {topics.telemetry(site)}"
        self._connection = Connection(broker, [topics.telemetry(site)], self._receive, lambda: None, self._note)
        self._readings: asyncio.Queue[Reading] = asyncio.Queue()
        self._batteries = self._seq = 0
        self._epoch = int(time.time())
        self._started = False
        self.identity = {"site": site, "address": str(broker)}

    async def identify(self) -> None:
        """The protocol carries no maker, model or firmware."""

    async def read(self) -> Reading:
        if not self._started:
            self._started = True
            self._connection.start()
        try:
            reading = await asyncio.wait_for(self._readings.get(), _HEARD_WITHIN_S)
        except TimeoutError:
            raise DeviceError(self._failure) from None
        self._batteries = len(reading.batteries)
        return reading

    async def force(self, power_kw: float) -> None:
        await self._send(power_kw, time.time() + self.timer_s)

    async def abandon(self) -> None:
        """Its last command is all that there is."""

    async def release(self) -> None:
        if self._seq:
            await self._send(0.0, time.time() - 3600)

    async def close(self) -> None:
        await self._connection.close()

    async def _send(self, power_kw: float, expires: float) -> None:
        self._seq += 1
        band = BatteryCommand(power_kw / self._batteries, power_kw / self._batteries, 0.0, 0.0, 0.1, 1.0)
        command = Command(self._epoch, self._seq, expires, (band,) * self._batteries)
        if await self._connection.deliver(self._topic, encode(command)) is not Fate.TAKEN:
            raise DeviceError("the broker did not take the command")

    def _receive(self, _topic: str, payload: bytes) -> None:
        try:
            reading = decode_reading(payload)
        except MalformedError as error:
            self._failure = f"its readings are malformed: {error}"
            return
        while not self._readings.empty():
            self._readings.get_nowait()
        self._readings.put_nowait(reading)

    def _note(self, failure: str) -> None:
        self._failure = failure
