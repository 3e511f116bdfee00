"""Holds one connection for each host, and gives each device its registers on it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from vpp_drivers.direct.setup import BatterySetup
from vpp_drivers.driver import Clock
from vpp_drivers.modbus.link import Address, Link
from vpp_drivers.modbus.registers import ModbusRegisters
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.mqtt.mapped import MappedRegisters, Switchboard
from vpp_drivers.network import TCP, Network
from vpp_drivers.profiles.formula import Value


class Registers(Protocol):
    """A device's values, by the names of its profile. Reading and writing raise DeviceError."""

    async def read(self, names: Collection[str]) -> dict[str, Value]: ...

    async def write(self, values: Mapping[str, float | None]) -> None: ...

    def why_absent(self, name: str) -> str: ...


class Wiring:
    def __init__(self, batteries: Sequence[BatterySetup], clock: Clock, network: Network = TCP) -> None:
        self._network = network
        self._clock = clock
        self._links: dict[tuple[str, int], Link] = {}
        self._boards: dict[Broker, Switchboard] = {}
        self._mapped: dict[BatterySetup, MappedRegisters] = {}
        self.add(batteries)

    def add(self, batteries: Sequence[BatterySetup]) -> None:
        for battery in batteries:
            spec = battery.profile.spec
            if battery.broker is None:
                self.link(battery.address).allow(spec.modbus.reply_within, spec.modbus.pause_after_connecting)
            elif battery not in self._mapped:
                board = self._boards.setdefault(battery.broker, Switchboard(battery.broker, self._network))
                self._mapped[battery] = MappedRegisters(board, spec, dict(battery.names), self._clock)

    def link(self, address: Address) -> Link:
        if (key := (address.host, address.port)) not in self._links:
            self._links[key] = Link(*key, self._clock, self._network.modbus)
        return self._links[key]

    def hang_up(self, address: Address) -> None:
        """Some devices take only one connection, which their owner may want back."""
        self.link(address).close()

    def registers(self, battery: BatterySetup) -> Registers:
        """On Modbus they are new each time, and learn the device's map afresh."""
        if battery in self._mapped:
            return self._mapped[battery]
        return ModbusRegisters(self.link(battery.address), battery.address, battery.profile.spec)

    async def close(self) -> None:
        """A connection opens again when it is next used."""
        for link in self._links.values():
            link.close()
        for board in self._boards.values():
            await board.close()
