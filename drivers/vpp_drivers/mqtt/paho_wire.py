"""Opens sessions with a real broker, in MQTT 5 or else 3.1.1, with paho driven from asyncio.

paho's own loop is not used: it calls select(), which fails silently once a process holds over 1,024 sockets.
"""

import asyncio
import socket
import ssl
from collections.abc import Mapping
from typing import Any, cast

from paho.mqtt.client import Client, DisconnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from vpp_drivers.mqtt.wire import Caller, Message, Wire, end

_LARGEST_WINDOW = 65_535
_ACCEPTED_WITHIN_S = 10.0
_FIRST_ANSWER_WITHIN_S = 3.0  # amqtt, for one, never answers MQTT 5
_UNSUPPORTED_VERSION = 0x84


class _NotUnderstoodError(ConnectionError):
    """The broker may not speak this version, or else the link has failed."""


class _WrongVersionError(_NotUnderstoodError):
    """The broker says that it does not speak this version."""


class PahoDialler:
    """Tries MQTT 5 first. Some older brokers refuse that by hanging up or by saying nothing, as a failing link does."""

    keepalive_s = 15

    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._spoke_5 = False

    async def __call__(self) -> Wire:
        if self._caller.broker.mqtt_version == "3.1.1":
            return await self._open(MQTTProtocolVersion.MQTTv311, _ACCEPTED_WITHIN_S)
        insists = self._caller.broker.mqtt_version == "5"
        try:
            patience_s = _ACCEPTED_WITHIN_S if insists or self._spoke_5 else _FIRST_ANSWER_WITHIN_S
            wire = await self._open(MQTTProtocolVersion.MQTTv5, patience_s)
            self._spoke_5 = True
        except _NotUnderstoodError as error:
            spoke_5, self._spoke_5 = self._spoke_5, False
            if insists or (spoke_5 and not isinstance(error, _WrongVersionError)):
                raise
            wire = await self._open(MQTTProtocolVersion.MQTTv311, _ACCEPTED_WITHIN_S)
        return wire

    def address(self) -> tuple[str, int]:
        return self._caller.broker.host, self._caller.broker.port

    async def _open(self, version: MQTTProtocolVersion, patience_s: float) -> Wire:
        wire = _PahoWire(await asyncio.to_thread(self._connected_client, version), self._caller)
        try:
            await wire.acceptance(patience_s)
        except BaseException:
            wire.close()
            raise
        return wire

    def _connected_client(self, version: MQTTProtocolVersion) -> Client:
        """Each session has a new client, so that paho resends nothing."""
        caller = self._caller
        broker = caller.broker if caller.broker.renewed is None else caller.broker.renewed()
        client = Client(CallbackAPIVersion.VERSION2, caller.client_id, protocol=version, reconnect_on_failure=False)
        if broker.user is not None:
            client.username_pw_set(broker.user, broker.password)
        if broker.tls is not None:
            client.tls_set_context(broker.tls)
        client.max_inflight_messages_set(0)  # no limit: paho would search its whole queue at each acknowledgement
        if caller.will is not None:
            client.will_set(*caller.will, qos=1)
        properties = None
        if version == MQTTProtocolVersion.MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _LARGEST_WINDOW  # or Mosquitto sends only 20 messages in each round trip
        client.connect(*self.address(), self.keepalive_s, properties=properties)
        return client


class _PahoWire:
    def __init__(self, client: Client, caller: Caller) -> None:
        self._client = client
        self._caller = caller
        self._loop = asyncio.get_running_loop()
        self._verdict: asyncio.Future[ReasonCode] = self._loop.create_future()
        self._topics: list[str] = []
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self.window = _LARGEST_WINDOW
        if client.socket() is None:
            raise ConnectionError("it closed the connection")
        self._socket = cast(socket.socket, client.socket())
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._descriptor = self._socket.fileno()
        client.on_socket_close = self._on_socket_close
        client.on_socket_register_write = lambda *_: self._loop.add_writer(self._descriptor, client.loop_write)
        client.on_socket_unregister_write = lambda *_: self._stop_writing()
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        self._loop.add_reader(self._descriptor, self._read)
        self._keeping_alive = self._loop.call_later(1, self._keep_alive)
        client.loop_write()

    async def acceptance(self, patience_s: float) -> None:
        """Waits for the broker's answer to the login, and raises `ConnectionError` unless it accepts."""
        either: list[asyncio.Future[Any]] = [self._verdict, self.ended]
        await asyncio.wait(either, timeout=patience_s, return_when=asyncio.FIRST_COMPLETED)
        if not self._verdict.done():
            raise _NotUnderstoodError(self.ended.result() if self.ended.done() else "it does not answer")
        if (verdict := self._verdict.result()).value == _UNSUPPORTED_VERSION:
            raise _WrongVersionError("it does not speak this version of MQTT")
        if verdict.is_failure:
            raise ConnectionError(f"it refused the login of client {self._caller.client_id}: {verdict}")

    def publish(self, message: Message) -> int:
        return self._client.publish(*message).mid

    def subscribe(self, qos_by_topic: Mapping[str, int]) -> None:
        self._topics = list(qos_by_topic)
        self._client.subscribe(list(qos_by_topic.items()))

    def close(self) -> None:
        self._keeping_alive.cancel()
        self._client.disconnect()
        self._client.loop_write()
        if self._client.socket() is not None:  # a link that has stalled does not take even the farewell
            self._client.on_socket_close = self._client.on_socket_unregister_write = None
            self._on_socket_close()
            self._socket.close()

    def _keep_alive(self) -> None:
        self._keeping_alive = self._loop.call_later(1, self._keep_alive)
        self._client.loop_misc()

    def _read(self) -> None:
        client = self._client
        try:
            client.loop_read()
            # TLS may hold decrypted bytes that the selector cannot see.
            while client.socket() is not None and isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
                client.loop_read()
        except Exception as error:  # paho is then in the middle of a packet
            self._loop.remove_reader(self._descriptor)
            end(self.ended, f"it sent what cannot be read: {error!r}")

    def _stop_writing(self) -> None:
        self._loop.remove_writer(self._descriptor)

    def _on_socket_close(self, *_: object) -> None:
        self._loop.remove_reader(self._descriptor)
        self._stop_writing()
        self._loop.call_soon(end, self.ended, "it closed the connection")  # after any reason that it gave

    def _on_connect(self, _client: Client, _data: object, _flags: object, reason: ReasonCode, terms: object) -> None:
        self.window = getattr(terms, "ReceiveMaximum", _LARGEST_WINDOW)
        self._verdict.set_result(reason)

    def _on_disconnect(
        self, _client: Client, _data: object, flags: DisconnectFlags, why: ReasonCode, _: object
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            end(self.ended, f"it ended the session: {why}")

    def _on_subscribe(self, _client: Client, _data: object, _mid: int, reasons: list[ReasonCode], _: object) -> None:
        if any(reason.is_failure for reason in reasons):
            end(self.ended, f"it refused a subscription to {', '.join(self._topics)}")
        else:
            self._caller.on_subscribed()

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        self._caller.on_message(message.topic, bytes(message.payload), message.retain)

    def _on_publish(self, _client: Client, _data: object, mid: int, reason: ReasonCode, _: object) -> None:
        self._caller.on_answer(mid, str(reason) if reason.is_failure else None)
