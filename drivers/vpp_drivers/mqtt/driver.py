"""The service's end of the MQTT protocol."""

import asyncio
import logging
from collections.abc import Collection, Mapping
from itertools import islice

from vpp_drivers.driver import Clock, Listener
from vpp_drivers.messages import Command, Signal
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.mqtt.flood import FLOODING, FloodGuard
from vpp_drivers.mqtt.protocol import MalformedError, Topics, decode_reading, encode
from vpp_drivers.network import Network

log = logging.getLogger(__name__)


_AT_ONCE = 200  # commands that are sent before other work has its turn


class MqttDriver:
    """Commands are never retained, so the latest is sent again when the broker or a site comes back."""

    def __init__(
        self, broker: Broker, topics: Topics, sites: Collection[str], listener: Listener, clock: Clock, network: Network
    ) -> None:
        self._broker = broker
        self._topics = topics
        self._sites = frozenset(sites)
        self._listener = listener
        self._latest: dict[str, Mapping[str, Command]] = {}  # the batch that holds each site's
        self._due: dict[str, Mapping[str, Command]] = {}
        self._sending: asyncio.Task[None] | None = None
        self._guard = FloodGuard(clock)
        self.connection = network.mqtt(
            broker,
            [topics.telemetry("+"), topics.status("+")],
            on_message=self._receive,
            on_ready=self._resume,
            on_error=lambda detail: listener.on_fault("broker_error", None, detail),
        )

    def start(self) -> None:
        self.connection.start()

    def latest(self, site: str) -> Command | None:
        return self._latest[site][site] if site in self._latest else None

    def serve(self, sites: Collection[str]) -> None:
        """What is still due to a site that leaves goes out."""
        self._sites = frozenset(sites)
        self._latest = {site: batch for site, batch in self._latest.items() if site in self._sites}

    def dispatch(self, commands: Mapping[str, Command], signal: Signal) -> None:
        self._latest.update(new := dict.fromkeys(filter(self._sites.__contains__, commands), commands))
        self._send(new)
        self.connection.publish(self._topics.signal, encode(signal))

    async def drain(self) -> None:
        if self._sending is not None:
            await asyncio.wait([self._sending])
        await self.connection.drain()

    async def close(self) -> None:
        if self._sending is not None:
            self._sending.cancel()
        if self._due or not self.connection.delivered:
            log.warning("The broker did not take the last commands; MQTT sites keep those they hold until they expire")
        await self.connection.close()

    def _send(self, batches: Mapping[str, Mapping[str, Command]]) -> None:
        """A large fleet's commands go out a few at a time, and one that is overtaken meanwhile is never sent."""
        self._due.update(batches)
        if self._sending is None or self._sending.done():
            self._send_some()
            self._sending = asyncio.create_task(self._send_rest()) if self._due else None

    def _send_some(self) -> None:
        for site in list(islice(self._due, _AT_ONCE)):
            command = self._due.pop(site)[site]
            if site in self._latest:
                self._latest[site] = {site: command}  # or a site that gets no more would keep a whole batch alive
            self.connection.publish(self._topics.command(site), encode(command), qos=1)

    async def _send_rest(self) -> None:
        while self._due:
            await self.connection.drain()
            await asyncio.sleep(0)
            self._send_some()

    def _resume(self) -> None:
        log.info("Connected to the broker at %s", self._broker)
        self._send(self._latest)

    def _receive(self, topic: str, payload: bytes) -> None:
        site = Topics.site_of(topic)
        if site not in self._sites:
            self._listener.on_fault("unknown_site", None, f"{site!r:.80} is not an MQTT site of the configuration")
        elif self._guard.floods(site):
            self._listener.on_fault("flooding_site", site, FLOODING)
        elif topic == self._topics.telemetry(site):
            try:
                self._listener.on_reading(site, decode_reading(payload))
            except MalformedError as error:
                self._listener.on_fault("malformed_reading", site, str(error))
        elif payload == b"online":
            self._send({site: self._latest[site]} if site in self._latest else {})
        elif payload == b"offline":
            self._listener.on_offline(site)
        elif payload:  # an empty one clears a retained status
            self._listener.on_fault("malformed_reading", site, "the status is neither online nor offline")
