"""Carries the real drivers' traffic over loopback sockets, to embedded brokers and the simulators' own servers."""

import asyncio
from dataclasses import replace

from amqtt.broker import Broker as Amqtt

from vpp.scenarios.network import Place, PrivateNetwork
from vpp.simulation.broker import start_broker
from vpp_drivers.modbus.link import Client, tcp_client
from vpp_drivers.mqtt.broker import Broker
from vpp_drivers.mqtt.paho_wire import PahoDialler
from vpp_drivers.mqtt.wire import Caller, OpenWire
from vpp_drivers.simulator.server import ModbusServer

_LOOPBACK = "127.0.0.1"


class SocketNetwork(PrivateNetwork):
    def __init__(self) -> None:
        super().__init__()
        self._brokers: dict[Place, _EmbeddedBroker] = {}

    async def serve(self, server: ModbusServer) -> None:
        await super().serve(server)
        server.host, server.port = _LOOPBACK, 0
        await server.start()

    async def serve_broker(self, broker: Broker) -> None:
        if (broker.host, broker.port) not in self._brokers:
            embedded = _EmbeddedBroker(await start_broker("external", f"{_LOOPBACK}:0"))
            self._brokers[broker.host, broker.port] = embedded
            await embedded.start()

    def port_of(self, broker: Place) -> int:
        """Raises OSError if the broker is stopped."""
        self.refuse_if_stopped(broker)
        return self._brokers[broker].port

    async def close(self) -> None:
        for server in self._servers.values():
            await server.close()
        for broker in self._brokers.values():
            await broker.close()

    def _dialler(self, caller: Caller) -> OpenWire:
        return _LoopbackDialler(self, caller)

    def _modbus(self, server: ModbusServer, timeout_s: float) -> Client:
        return tcp_client(_LOOPBACK, server.port, timeout_s)

    def _drop_clients(self, broker: Place) -> None:
        self._brokers[broker].drop_clients()


class _LoopbackDialler(PahoDialler):
    """The embedded brokers have no TLS, no logins and no MQTT 5."""

    keepalive_s = 0  # paho would count it in real seconds, and the broker in simulated ones

    def __init__(self, network: SocketNetwork, caller: Caller) -> None:
        plain = Broker(
            caller.broker.host, caller.broker.port, mqtt_version="3.1.1", most_per_s=caller.broker.most_per_s
        )
        super().__init__(replace(caller, broker=plain))
        self._network = network

    def address(self) -> tuple[str, int]:
        return _LOOPBACK, self._network.port_of(super().address())


class _EmbeddedBroker:
    """amqtt behind a listener of our own, so that it gets a free port and its clients can be dropped."""

    def __init__(self, broker: Amqtt) -> None:
        self._broker = broker
        self._clients: list[asyncio.StreamWriter] = []
        self._listener: asyncio.Server | None = None
        self.port = 0

    async def start(self) -> None:
        self._listener = await asyncio.start_server(self._accept, _LOOPBACK, 0)
        self.port = self._listener.sockets[0].getsockname()[1]

    def drop_clients(self) -> None:
        for writer in self._clients:
            writer.transport.abort()

    async def close(self) -> None:
        if self._listener is not None:
            self._listener.close()
        self.drop_clients()
        await self._broker.shutdown()

    async def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients.append(writer)
        try:
            await self._broker.stream_connected(reader, writer, "default")
        finally:
            self._clients.remove(writer)
            writer.transport.abort()
