"""Carries MQTT messages and Modbus requests between the real drivers and the simulators, with no sockets."""

import asyncio
import itertools
import struct
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextvars import copy_context
from typing import Any, NamedTuple

from paho.mqtt.client import topic_matches_sub
from paho.mqtt.matcher import MQTTMatcher

from vpp.scenarios.loop import FastLoop
from vpp.scenarios.network import Place, PrivateNetwork
from vpp_drivers.modbus.link import Client, Reply
from vpp_drivers.mqtt.wire import Caller, Message, OpenWire, Wire, end
from vpp_drivers.simulator.registers import READ_HOLDING, READ_INPUT, WRITE_MANY, WRITE_ONE
from vpp_drivers.simulator.server import ModbusServer


class MemoryNetwork(PrivateNetwork):
    def __init__(self, loop: FastLoop) -> None:
        super().__init__()
        self.loop = loop
        self.brokers: dict[Place, _MemoryBroker] = defaultdict(_MemoryBroker)

    async def close(self) -> None:
        """There is nothing to close."""

    def _dialler(self, caller: Caller) -> OpenWire:
        async def open_wire() -> Wire:
            place = caller.broker.host, caller.broker.port
            await asyncio.to_thread(self.refuse_if_stopped, place)
            return _MemoryWire(self.loop, self.brokers[place], caller)

        return open_wire

    def _modbus(self, server: ModbusServer, timeout_s: float) -> Client:
        return _Client(self.loop, server, timeout_s)

    def _drop_clients(self, broker: Place) -> None:
        for client in self.brokers[broker].clients:
            end(client.ended, "it closed the connection")


class _MemoryBroker:
    """Passes each message to the clients whose subscriptions match it, and keeps those that are retained."""

    def __init__(self) -> None:
        self.clients: list[_MemoryWire] = []
        self._subscribers: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._retained: dict[str, bytes] = {}

    def subscribe(self, client: "_MemoryWire", pattern: str) -> None:
        try:
            self._subscribers[pattern][client] = None
        except KeyError:
            self._subscribers[pattern] = {client: None}
        for topic, payload in self._retained.items():
            if topic_matches_sub(pattern, topic):
                client.send(topic, payload, retained=True)

    def leave(self, client: "_MemoryWire", patterns: set[str]) -> None:
        self.clients.remove(client)
        for pattern in patterns:
            del self._subscribers[pattern][client]

    def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        if retain and payload:
            self._retained[topic] = payload
        elif retain:
            self._retained.pop(topic, None)
        for client in {client: None for clients in self._subscribers.iter_match(topic) for client in clients}:
            client.send(topic, payload)


class _MemoryWire:
    """A session with a broker in memory, which takes every message."""

    window = 65_535

    def __init__(self, loop: FastLoop, broker: _MemoryBroker, caller: Caller) -> None:
        self._loop = loop
        self._broker = broker
        self._caller = caller
        self._context = copy_context()
        self._numbers = itertools.count()
        self._patterns: set[str] = set()
        self.ended: asyncio.Future[str] = loop.create_future()
        broker.clients.append(self)

    def publish(self, message: Message) -> int:
        self._broker.publish(message.topic, message.payload, message.retain)
        number = next(self._numbers)
        if message.qos:
            self._tell(self._caller.on_answer, number, None)
        return number

    def subscribe(self, qos_by_topic: Mapping[str, int]) -> None:
        self._patterns |= qos_by_topic.keys()
        for pattern in qos_by_topic:
            self._broker.subscribe(self, pattern)
        self._caller.on_subscribed()

    def close(self) -> None:
        end(self.ended, "it was closed")
        self._broker.leave(self, self._patterns)

    def send(self, topic: str, payload: bytes, retained: bool = False) -> None:
        """Brings a message from the broker to this client."""
        self._tell(self._caller.on_message, topic, payload, retained)

    def _tell(self, listener: Callable[..., None], *news: object) -> None:
        self._loop.deliver(lambda: None if self.ended.done() else listener(*news), self._context)


class _Client:
    """Hands each request to a simulated host as the bytes that would have crossed the wire."""

    def __init__(self, loop: FastLoop, server: ModbusServer, timeout_s: float) -> None:
        self._loop = loop
        self._server = server
        self._timeout_s = timeout_s
        self._hang_ups: int | None = None  # how often the host had hung up when this connection was made

    @property
    def connected(self) -> bool:
        return self._hang_ups == self._server.hang_ups

    async def connect(self) -> bool:
        self._hang_ups = self._server.hang_ups
        return self.connected

    def close(self) -> None:
        self._hang_ups = None

    async def read_holding_registers(self, address: int, *, count: int, device_id: int) -> Reply:
        return await self._ask(device_id, struct.pack(">BHH", READ_HOLDING, address, count))

    async def read_input_registers(self, address: int, *, count: int, device_id: int) -> Reply:
        return await self._ask(device_id, struct.pack(">BHH", READ_INPUT, address, count))

    async def write_register(self, address: int, value: int, *, device_id: int) -> Reply:
        return await self._ask(device_id, struct.pack(">BHH", WRITE_ONE, address, value))

    async def write_registers(self, address: int, values: list[int], *, device_id: int) -> Reply:
        count = len(values)
        return await self._ask(device_id, struct.pack(f">BHHB{count}H", WRITE_MANY, address, count, 2 * count, *values))

    async def _ask(self, unit: int, request: bytes) -> Reply:
        await self._loop.next_round()
        if not self.connected or (answer := self._server.reply(unit, request)) is None:
            await asyncio.sleep(self._timeout_s)
            raise TimeoutError("the unit did not answer")
        if answer[0] != request[0]:
            return _Reply((), exception_code=answer[1])
        reads = request[0] in (READ_HOLDING, READ_INPUT)
        return _Reply(struct.unpack(f">{answer[1] // 2}H", answer[2:]) if reads else ())


class _Reply(NamedTuple):
    registers: Sequence[int]
    exception_code: int = 0

    def isError(self) -> bool:  # noqa: N802 (pymodbus's name)
        return bool(self.exception_code)
