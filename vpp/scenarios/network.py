"""Says what a scenario needs of the network that stands in for the real one."""

from abc import ABC, abstractmethod
from functools import partial

from vpp.scenarios.mishaps import Mishaps
from vpp_drivers.modbus.link import Client
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.wire import Caller, OpenWire
from vpp_drivers.network import Network
from vpp_drivers.simulator.server import ModbusServer

Place = tuple[str, int]  # a host and a port, as the configuration names them

# A timeout ends just before a control step that is due with it. In a tie, each network would give another order.
_AHEAD_S = 1e-6


class PrivateNetwork(ABC):
    """Uses each configured address only as the name of a simulated broker or device, and never contacts it."""

    def __init__(self) -> None:
        self.mishaps = Mishaps()
        self.network = Network(partial(Connection, dialler=self.mishaps.befalling(self._dialler)), self._dial)
        self.stopped: set[Place] = set()  # the brokers that are down
        self._servers: dict[Place, ModbusServer] = {}

    async def serve(self, server: ModbusServer) -> None:
        """Makes a simulated Modbus host answer to its configured address."""
        self._servers[server.host, server.port] = server

    async def serve_broker(self, broker: Broker) -> None:  # noqa: B027 (in memory, a broker needs no start)
        """Makes a simulated broker answer to a configured address."""

    def stop_broker(self, broker: Broker) -> None:
        """Ends a broker's connections and refuses new ones. It keeps its retained messages."""
        self.stopped.add((broker.host, broker.port))
        self._drop_clients((broker.host, broker.port))

    def start_broker(self, broker: Broker) -> None:
        self.stopped.discard((broker.host, broker.port))

    def refuse_if_stopped(self, broker: Place) -> None:
        if broker in self.stopped:
            raise ConnectionRefusedError("it is stopped")

    def _dial(self, host: str, port: int, timeout_s: float) -> Client:
        """Refuses a host that is away, since how soon a client would notice it hanging up is a matter of chance."""
        if (server := self._servers.get((host, port))) is None or server.unreachable:
            raise ConnectionRefusedError("no simulated device is there")
        return self._modbus(server, timeout_s - _AHEAD_S)

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def _dialler(self, caller: Caller) -> OpenWire: ...

    @abstractmethod
    def _modbus(self, server: ModbusServer, timeout_s: float) -> Client: ...

    @abstractmethod
    def _drop_clients(self, broker: Place) -> None: ...
