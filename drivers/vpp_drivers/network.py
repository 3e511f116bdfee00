"""Says how drivers reach brokers and Modbus hosts, so that a scenario can put its own in their place."""

from collections.abc import Callable
from dataclasses import dataclass

from vpp_drivers.modbus.link import Dial, tcp_client
from vpp_drivers.mqtt.connection import Connection


@dataclass(frozen=True)
class Network:
    """Makes every connection that a driver opens. `mqtt` takes the arguments of `Connection`."""

    mqtt: Callable[..., Connection]
    modbus: Dial


TCP = Network(Connection, tcp_client)
