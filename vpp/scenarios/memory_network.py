"""Carries MQTT messages and Modbus requests between the real drivers and the simulators, with no sockets."""

import asyncio
import struct
from collections import defaultdict
from collections.abc import Sequence
from contextvars import Context, copy_context
from functools import partial
from typing import Any, NamedTuple

from paho.mqtt.client import topic_matches_sub
from paho.mqtt.matcher import MQTTMatcher

from vpp.scenarios.loop import FastLoop
from vpp.scenarios.network import Place, PrivateNetwork
from vpp_drivers.modbus.link import Client, Reply
from vpp_drivers.mqtt.connection import Connection
from vpp_drivers.simulator.registers import READ_HOLDING, READ_INPUT, WRITE_MANY, WRITE_ONE
from vpp_drivers.simulator.server import ModbusServer


class MemoryNetwork(PrivateNetwork):
    def __init__(self, loop: FastLoop) -> None:
        super().__init__()
        self.loop = loop
        self.brokers: dict[Place, _MemoryBroker] = defaultdict(_MemoryBroker)

    async def close(self) -> None:
        """There is nothing to close."""

    def _mqtt(self, *arguments: Any, **options: Any) -> Connection:
        return _MemoryConnection(self, *arguments, **options)

    def _modbus(self, server: ModbusServer, timeout_s: float) -> Client:
        return _Client(self.loop, server, timeout_s)

    def _drop_clients(self, broker: Place) -> None:
        for client in list(self.brokers[broker].clients):
            client.lose()


class _MemoryBroker:
    """Passes each message to the clients whose subscriptions match it, and keeps those that are retained."""

    def __init__(self) -> None:
        self.clients: list[_MemoryConnection] = []
        self._subscribers: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._retained: dict[str, bytes] = {}

    def subscribe(self, client: "_MemoryConnection", pattern: str) -> None:
        try:
            self._subscribers[pattern][client] = None
        except KeyError:
            self._subscribers[pattern] = {client: None}
        for topic, payload in self._retained.items():
            if topic_matches_sub(pattern, topic):
                client.send(topic, payload, retained=True)

    def leave(self, client: "_MemoryConnection", patterns: set[str]) -> None:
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


class _MemoryConnection(Connection):
    """Keeps the real connection's retries and callbacks, and replaces only the wire."""

    def __init__(self, network: MemoryNetwork, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._network = network
        self._place = self._broker.host, self._broker.port
        self._hub = network.brokers[self._place]
        self._context = Context()
        self._lost = asyncio.Event()

    def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        if self.ready.is_set():
            self._hub.publish(topic, payload, retain)

    def subscribe(self, topic: str) -> None:
        super().subscribe(topic)
        if self.ready.is_set():
            self._hub.subscribe(self, topic)

    def send(self, topic: str, payload: bytes, retained: bool = False) -> None:
        """Brings a message from the broker to this client."""
        self._network.loop.deliver(partial(self._arrive, topic, payload, retained), self._context)

    def lose(self) -> None:
        self._lost.set()

    def _arrive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self.ready.is_set():
            self._pass_on(topic, payload, retained)

    async def _serve(self) -> None:
        await asyncio.to_thread(self._refuse_if_stopped)
        self._context = copy_context()
        self._lost.clear()
        self._hub.clients.append(self)
        try:
            for pattern in self._subscriptions:
                self._hub.subscribe(self, pattern)
            self._become_ready()
            await self._lost.wait()
            raise ConnectionError("it closed the connection")
        finally:
            self.ready.clear()
            self._hub.leave(self, set(self._subscriptions))

    def _refuse_if_stopped(self) -> None:
        if self._place in self._network.stopped:
            raise ConnectionRefusedError("it is stopped")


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
