"""A simulated device's connection to its broker, which can misbehave."""

import asyncio
import logging
from collections.abc import Callable, Sequence

from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.simulator.server import Write
from vpp_drivers.simulator.site import SimulatedSite

log = logging.getLogger(__name__)


class MqttPort:
    """`status` is a topic that says online or offline."""

    def __init__(
        self,
        site: SimulatedSite,
        broker: Broker,
        subscriptions: Sequence[str],
        on_message: Callable[[str, bytes], None],
        is_write: Callable[[str], bool],
        status: str | None = None,
    ) -> None:
        self.writes: list[Write] = []
        self.connections = 0
        self._site = site
        self._on_message = on_message
        self._is_write = is_write
        self._status = status
        self._reconnecting: asyncio.Task[None] | None = None
        self.connection = site.network.mqtt(
            broker,
            subscriptions,
            on_message=self._receive,
            on_ready=self._greet,
            on_error=lambda detail: log.warning("%s: %s", subscriptions[0], detail),
            will=None if status is None else (status, b"offline"),
        )

    async def start(self) -> None:
        self.connection.start()

    async def close(self) -> None:
        if self._reconnecting is not None:
            self._reconnecting.cancel()
        await self._leave()

    def hang_up(self) -> None:
        if self._reconnecting is None or self._reconnecting.done():
            self._reconnecting = asyncio.create_task(self._reconnect())

    def publish(self, topic: str, payload: bytes) -> None:
        if not self.mute:
            self.connection.publish(topic, payload)

    @property
    def mute(self) -> bool:
        return self._site.faults.has("silence") or self._site.faults.unreachable

    def _greet(self) -> None:
        self.connections += 1
        if self._status is not None:
            self.connection.publish(self._status, b"online", qos=1)

    async def _leave(self) -> None:
        if self._status is not None:
            self.connection.publish(self._status, b"offline", qos=1)
        await self.connection.close()

    async def _reconnect(self) -> None:
        await self._leave()
        while self._site.faults.unreachable:  # noqa: ASYNC110 (a fault ends by a clock that may not be the loop's)
            await asyncio.sleep(0.25)
        self.connection.start()

    def _receive(self, topic: str, payload: bytes) -> None:
        site = self._site
        if writes := self._is_write(topic):
            self.writes.append(Write(site.clock(), topic=topic, payload=payload))
        # MQTT has no exception replies, so a device that would send one can only fail to act.
        if not self.mute and not (writes and site.faults.has("ignore-writes", "exception")):
            with site.lock:
                self._on_message(topic, payload)
