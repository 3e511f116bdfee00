"""Keeps one MQTT connection alive, with paho driven from asyncio.

paho's own loop is not used: it calls select(), which fails silently once a process holds over 1,024 sockets.
"""

import asyncio
import logging
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

log = logging.getLogger(__name__)

_MOST_IN_FLIGHT = 0  # no limit: paho searches its whole queue at each acknowledgement, and senders pace themselves
_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 3.0


@dataclass(frozen=True)
class Broker:
    host: str
    port: int = 1883
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = field(default=None, compare=False)
    tls_files: tuple[str, ...] | None = None  # which tell one `tls` from another

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Connection:
    """Nothing is queued while the broker is away: an old command must not arrive late."""

    keepalive_s = 15

    def __init__(
        self,
        broker: Broker,
        subscriptions: Sequence[str],
        on_message: Callable[[str, bytes], None],
        on_ready: Callable[[], None],
        on_error: Callable[[str], None],
        will: tuple[str, bytes] | None = None,
        on_retained: Callable[[str, bytes], None] | None = None,
    ) -> None:
        """A message that the broker had kept goes to `on_retained`, if that is given."""
        self._broker = broker
        self._subscriptions = subscriptions
        self._on_message = on_message
        self._on_ready = on_ready
        self._on_error = on_error
        self._will = will
        self._on_retained = on_retained or on_message
        self._client: Client | None = None
        self._task: asyncio.Task[None] | None = None
        self._unacknowledged: set[int] = set()
        self._drained = asyncio.Event()
        self._drained.set()
        self._retry_s = _FIRST_RETRY_S
        self.ready = asyncio.Event()

    def start(self) -> None:
        self._task = asyncio.create_task(self._keep_connected())

    def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        if self._client is not None and self.ready.is_set():
            message = self._client.publish(topic, payload, qos, retain)
            if qos:
                self._unacknowledged.add(message.mid)
                self._drained.clear()

    def subscribe(self, topic: str) -> None:
        self._subscriptions = [*self._subscriptions, topic]
        if self._client is not None:
            self._client.subscribe(topic, 1)

    @property
    def delivered(self) -> bool:
        """The broker is there, and has acknowledged everything."""
        return self.ready.is_set() and not self._unacknowledged

    async def drain(self) -> None:
        """Wait until the broker has acknowledged every QoS 1 message, or is lost."""
        await self._drained.wait()

    async def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
            with suppress(asyncio.CancelledError):
                await self._task

    async def _keep_connected(self) -> None:
        while True:
            try:
                await self._serve()
            except (OSError, ValueError) as error:
                self._on_error(f"no connection to the broker at {self._broker} ({error}); trying again")
            await asyncio.sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)

    async def _serve(self) -> None:
        """Run one connection until it ends. Each has a new client, so that paho resends nothing."""
        client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        if self._broker.user is not None:
            client.username_pw_set(self._broker.user, self._broker.password)
        if self._broker.tls is not None:
            client.tls_set_context(self._broker.tls)
        client.max_inflight_messages_set(_MOST_IN_FLIGHT)
        if self._will is not None:
            client.will_set(*self._will, qos=1)
        await asyncio.to_thread(self._open, client)

        ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._attach(client, lambda reason: None if ended.done() else ended.set_result(reason))
        self._client = client
        try:
            while not ended.done():
                client.loop_misc()
                await asyncio.wait([ended], timeout=1)
            raise ConnectionError(ended.result())
        finally:
            self._client = None
            self.ready.clear()
            self._unacknowledged.clear()
            self._drained.set()
            client.disconnect()
            client.loop_write()

    def _open(self, client: Client) -> None:
        client.connect(self._broker.host, self._broker.port, self.keepalive_s)

    def _attach(self, client: Client, end: Callable[[str], None]) -> None:
        loop = asyncio.get_running_loop()
        sock: Any = client.socket()
        if sock is None:
            raise ConnectionError("it closed the connection")
        descriptor = sock.fileno()

        def read() -> None:
            client.loop_read()
            # TLS may hold decrypted bytes that the selector cannot see.
            while client.socket() is not None and isinstance(sock, ssl.SSLSocket) and sock.pending():
                client.loop_read()

        def on_written(*_: object) -> None:
            loop.remove_writer(descriptor)

        def on_close(*_: object) -> None:
            loop.remove_reader(descriptor)
            loop.remove_writer(descriptor)
            end("it closed the connection")

        def on_connect(_client: Client, _data: object, _flags: object, reason: ReasonCode, _more: object) -> None:
            if reason.is_failure:
                end(f"it refused the login: {reason}")
            else:
                client.subscribe([(topic, 1) for topic in self._subscriptions])

        def on_subscribe(_client: Client, _data: object, _mid: int, reasons: list[ReasonCode], _more: object) -> None:
            if any(reason.is_failure for reason in reasons):
                end(f"it refused a subscription to {', '.join(self._subscriptions)}")
            else:
                self._become_ready()

        client.on_socket_close = on_close
        client.on_socket_register_write = lambda *_: loop.add_writer(descriptor, client.loop_write)
        client.on_socket_unregister_write = on_written
        client.on_connect = on_connect
        client.on_subscribe = on_subscribe
        client.on_message = self._receive
        client.on_publish = self._acknowledge
        loop.add_reader(descriptor, read)
        client.loop_write()

    def _become_ready(self) -> None:
        self._retry_s = _FIRST_RETRY_S
        self.ready.set()
        self._on_ready()

    def _receive(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        self._pass_on(message.topic, bytes(message.payload), message.retain)

    def _pass_on(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            (self._on_retained if retained else self._on_message)(topic, payload)
        except Exception:
            # An exception that reached paho would leave it in the middle of a packet.
            log.exception("A message could not be handled")

    def _acknowledge(self, _client: Client, _data: object, mid: int, *_: object) -> None:
        self._unacknowledged.discard(mid)
        if not self._unacknowledged:
            self._drained.set()
