"""Passes the service's commands to the direct driver, and its readings to the service."""

import asyncio
import logging
import time
from contextlib import closing, suppress
from dataclasses import replace

from vpp_drivers.direct.driver import DirectDriver
from vpp_drivers.direct.saved_settings import SettingsStore
from vpp_drivers.direct.settings_file import SettingsFile
from vpp_drivers.driver import FaultKind
from vpp_drivers.gateway.identity import lasting_name
from vpp_drivers.gateway.settings import GatewaySettings
from vpp_drivers.messages import Command, Reading, Signal
from vpp_drivers.mqtt.connection import Connection
from vpp_drivers.mqtt.protocol import MalformedError, decode_command, decode_signal, encode
from vpp_drivers.process import pause, stop_event

log = logging.getLogger(__name__)

_RELEASE_WITHIN_S = 25.0  # some inverters take seconds over each write
_QUIET_S = 60.0


class Bridge:
    def __init__(self, settings: GatewaySettings, settings_store: SettingsStore, name: str | None = None) -> None:
        """`name` is the end of its client id."""
        self._site, self._topics = settings.site, settings.topics
        self._driver = DirectDriver([settings.site], settings_store, self, time.time, settings.revert_s)
        status = self._topics.status(self._site.id)
        self._connection = Connection(
            settings.broker,
            [self._topics.command(self._site.id), self._topics.signal],
            on_message=self._receive,
            on_ready=lambda: self._connection.publish(status, b"online", qos=1),
            on_error=lambda detail: self.on_fault("broker_error", None, detail),
            will=(status, b"offline"),
            name=name,
        )
        self._command: Command | None = None
        self._lapses = 0.0  # on the monotonic clock, so that no step of this computer's time prolongs a command
        self._signal = Signal(time.time())
        self._commanded = self._stopping = False
        self._logged: dict[FaultKind, float] = {}

    def start(self) -> None:
        self._connection.start()

    def step(self) -> None:
        if self._command is not None and (self._stopping or time.monotonic() >= self._lapses):
            self._command = replace(self._command, expires=0.0)
        if (commanded := self._command is not None and self._command.live(time.time())) != self._commanded:
            log.info("Under command" if commanded else "No live command: releasing")
            self._commanded = commanded
        self._driver.dispatch({} if self._command is None else {self._site.id: self._command}, self._signal)

    async def stop(self) -> None:
        self._stopping = True
        self.step()
        self._connection.publish(self._topics.status(self._site.id), b"offline", qos=1)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._driver.drain(), _RELEASE_WITHIN_S)
        await self._driver.close()
        await self._connection.close()

    def on_reading(self, site: str, reading: Reading) -> None:
        if self._command is not None and self._commanded:
            reading = replace(reading, epoch=self._command.epoch, seq=self._command.seq)
        if not self._stopping:
            self._connection.publish(self._topics.telemetry(site), encode(reading))

    def on_online(self, site: str) -> None:
        """A directly driven device has no status."""

    def on_offline(self, site: str) -> None:
        """A directly driven device has no last will."""

    def on_fault(self, kind: FaultKind, site: str | None, detail: str) -> None:
        if (now := time.monotonic()) - self._logged.get(kind, -_QUIET_S) >= _QUIET_S:
            self._logged[kind] = now
            log.warning("%s: %s", kind.replace("_", " "), detail)

    def _receive(self, topic: str, payload: bytes) -> None:
        try:
            if topic == self._topics.signal:
                self._take_signal(decode_signal(payload))
            else:
                self._take_command(decode_command(payload))
        except MalformedError as error:
            self.on_fault("malformed_reading", None, f"a message on {topic} was dropped: {error}")

    def _take_signal(self, signal: Signal) -> None:
        moved = signal.shares != self._signal.shares
        self._signal = signal
        if moved and self._commanded:
            self.step()

    def _take_command(self, command: Command) -> None:
        if len(command.batteries) != len(self._site.batteries):
            raise MalformedError(f"it is for {len(command.batteries)} batteries, not {len(self._site.batteries)}")
        if command.replaces(self._command, now := time.time()):
            self._command, self._lapses = command, time.monotonic() + command.expires - now
            self.step()


async def run(settings: GatewaySettings) -> None:
    stopping = stop_event(exit_within_s=_RELEASE_WITHIN_S + 3)
    with closing(SettingsFile(settings.state_dir)) as settings_store:
        bridge = Bridge(settings, settings_store, lasting_name(settings))
        bridge.start()
        log.info("Bridging site %s to the broker at %s", settings.site.id, settings.broker)
        try:
            while not stopping.is_set():
                bridge.step()
                await pause(stopping, settings.period_s)
        finally:
            await bridge.stop()
            if held := settings_store.held_devices():
                log.warning("Not released, so restored at the next start: %s", ", ".join(held))
