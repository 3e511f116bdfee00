"""The service's end of the MQTT protocol."""

import logging
from collections.abc import Collection, Mapping

from vpp_drivers.driver import Listener
from vpp_drivers.messages import Command, Signal
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.protocol import MalformedError, Topics, decode_reading, encode

log = logging.getLogger(__name__)


class MqttDriver:
    """Commands are never retained, so the latest is sent again when the broker or a site comes back."""

    def __init__(self, broker: Broker, topics: Topics, sites: Collection[str], listener: Listener) -> None:
        self._broker = broker
        self._topics = topics
        self._sites = frozenset(sites)
        self._listener = listener
        self._latest: dict[str, Command] = {}
        self.connection = Connection(
            broker,
            [topics.telemetry("+"), topics.status("+")],
            on_message=self._receive,
            on_ready=self._resume,
            on_error=lambda detail: listener.on_trouble("broker_error", None, detail),
        )

    def start(self) -> None:
        self.connection.start()

    def dispatch(self, commands: Mapping[str, Command], signal: Signal) -> None:
        for site in commands.keys() & self._sites:
            self._latest[site] = commands[site]
            self._send(site)
        self.connection.publish(self._topics.signal, encode(signal))

    async def drain(self) -> None:
        await self.connection.drain()

    async def close(self) -> None:
        if not self.connection.delivered:
            log.warning("The broker did not take the last commands; MQTT sites keep those they hold until they expire")
        await self.connection.close()

    def _send(self, site: str) -> None:
        if site in self._latest:
            self.connection.publish(self._topics.command(site), encode(self._latest[site]), qos=1)

    def _resume(self) -> None:
        log.info("Connected to the broker at %s", self._broker)
        for site in self._latest:
            self._send(site)

    def _receive(self, topic: str, payload: bytes) -> None:
        site = Topics.site_of(topic)
        if site not in self._sites:
            self._listener.on_trouble("unknown_site", None, f"{site!r:.80} is not an MQTT site of the configuration")
        elif topic == self._topics.telemetry(site):
            try:
                self._listener.on_reading(site, decode_reading(payload))
            except MalformedError as error:
                self._listener.on_trouble("malformed_reading", site, str(error))
        elif payload == b"online":
            self._send(site)
        elif payload == b"offline":
            self._listener.on_offline(site)
        elif payload:  # an empty one clears a retained status
            self._listener.on_trouble("malformed_reading", site, "the status is neither online nor offline")
