"""Reads and writes the values of a device that has MQTT topics of its own."""

import asyncio
import json
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

from vpp_drivers.driver import Clock
from vpp_drivers.errors import DeviceError
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.protocol import LARGEST_PAYLOAD_BYTES
from vpp_drivers.mqtt.sending import Fate
from vpp_drivers.network import TCP, Network
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.schema import MappingSpec, ProfileSpec, TopicSpec

_ANSWER_WITHIN_S = 2.0
_STRAGGLERS_S = 0.1


class Switchboard:
    """One connection to a broker, for all the mapped devices on it. It is opened when it is first used."""

    def __init__(self, broker: Broker, network: Network = TCP) -> None:
        self._network = network
        self._broker = broker
        self._receivers: dict[str, list[Callable[[str, bytes], None]]] = defaultdict(list)
        self._connection: Connection | None = None
        self._failure = f"no connection to the broker at {broker}"

    def subscribe(self, topic: str, receive: Callable[[str, bytes], None]) -> None:
        if self._connection is not None and topic not in self._receivers:
            self._connection.subscribe(topic)
        self._receivers[topic].append(receive)

    async def publish(self, topic: str, payload: bytes, qos: int = 0) -> None:
        try:
            async with asyncio.timeout(_ANSWER_WITHIN_S):
                connection = self.connect()
                await connection.ready.wait()
                if not qos:
                    connection.publish(topic, payload)
                elif await connection.deliver(topic, payload) is not Fate.TAKEN:
                    raise DeviceError(self._failure)
        except TimeoutError:
            raise DeviceError(self._failure) from None

    async def close(self) -> None:
        if self._connection is not None:
            await self._connection.close()
            self._connection = None

    def connect(self) -> Connection:
        if self._connection is None:
            # A retained reading may be of any age.
            self._connection = self._network.mqtt(
                self._broker,
                list(self._receivers),
                self._receive,
                lambda: None,
                self._note,
                on_retained=lambda *_: None,
            )
            self._connection.start()
        return self._connection

    def _receive(self, topic: str, payload: bytes) -> None:
        for receive in self._receivers.get(topic, ()):
            receive(topic, payload)

    def _note(self, failure: str) -> None:
        self._failure = failure


class MappedRegisters:
    """A value is fresh while its topic is; or, where the device sends only changes, while any of its topics is."""

    def __init__(self, board: Switchboard, spec: ProfileSpec, names: Mapping[str, str], clock: Clock) -> None:
        self._board = board
        self._mapping = spec.mqtt or MappingSpec()
        self._names = names
        self._clock = clock
        self._sources = {name: source for name, source in spec.registers.items() if isinstance(source, TopicSpec)}
        self._topics = {name: s.topic.format_map(names) for name, s in self._sources.items() if s.topic is not None}
        self._latest: dict[str, tuple[float, object]] = {}
        self._news = asyncio.Event()
        self._kept_alive = -math.inf
        for topic in set(self._topics.values()):
            board.subscribe(topic, self._receive)

    async def read(self, names: Collection[str]) -> dict[str, Value]:
        self._board.connect()
        if not names:
            return {}
        if silent := not self._fresh():
            self._latest.clear()
            self._news.clear()
        if silent or not 0 <= self._clock() - self._kept_alive < self._mapping.keepalive_every:
            await self._keep_alive(first=silent)
        if silent:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), _ANSWER_WITHIN_S)
                await asyncio.sleep(_STRAGGLERS_S)
        if not (fresh := self._fresh()):
            raise DeviceError(f"nothing has come on {min(self._topics.values())} or the device's other topics")
        if self._mapping.sends == "on-change":
            fresh = set(self._latest)
        return {name: self._value(name) if self._topics.get(name) in fresh else None for name in names}

    async def write(self, values: Mapping[str, float | None]) -> None:
        """Values of one topic, in one message that is not retained."""
        document: Any = {}
        for name, value in values.items():
            source = self._sources[name]
            raw = None if value is None else round(value / source.scale, 6)
            document = _put(
                document,
                source.path.split(".") if source.path else [],
                int(raw) if raw is not None and raw % 1 == 0 else raw,
            )
        topic = (source.write_topic or "").format_map(self._names)
        await self._board.publish(topic, json.dumps(document).encode(), qos=1)

    def why_absent(self, name: str) -> str:
        """Says why the last read gave no value for a name."""
        path = self._sources[name].path
        return f"`{name}` has no fresh number within its range on {self._topics.get(name)}{path and f' at {path}'}"

    async def _keep_alive(self, first: bool) -> None:
        for message in self._mapping.keepalive:
            payload = message.first_payload if first and message.first_payload is not None else message.payload
            await self._board.publish(message.topic.format_map(self._names), payload.encode())
        self._kept_alive = self._clock()

    def _fresh(self) -> set[str]:
        now = self._clock()
        return {topic for topic, (then, _) in self._latest.items() if abs(now - then) <= self._mapping.stale_after}

    def _receive(self, topic: str, payload: bytes) -> None:
        try:
            document = json.loads(payload) if len(payload) <= LARGEST_PAYLOAD_BYTES else None
        except (ValueError, RecursionError):
            document = None
        self._latest[topic] = self._clock(), document
        self._news.set()

    def _value(self, name: str) -> float | None:
        source, (_, value) = self._sources[name], self._latest[self._topics[name]]
        for key in source.path.split(".") if source.path else ():
            if isinstance(value, list) and key.isdecimal() and int(key) < len(value):
                value = value[int(key)]
            else:
                value = value.get(key) if isinstance(value, dict) else None
        try:
            number = float(value) if isinstance(value, int | float | str) else math.nan
        except (ValueError, OverflowError):
            return None
        return source.scaled(number) if math.isfinite(number) else None


def _put(document: Any, keys: list[str], value: float | None) -> Any:
    if not keys:
        return value
    inner = document if isinstance(document, dict) else {}
    return inner | {keys[0]: _put(inner.get(keys[0]), keys[1:], value)}
