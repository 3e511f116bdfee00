"""Reads and writes a Modbus device's values by the names that its profile gives them."""

from collections.abc import Collection, Mapping

from vpp_drivers.errors import DeviceError
from vpp_drivers.modbus.link import Address, Link
from vpp_drivers.modbus.located import LocatedPoints
from vpp_drivers.modbus.plain import PlainRegisters
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.schema import ProfileSpec


class ModbusRegisters:
    """A name stands for a plain register or for a SunSpec point. One that the profile calls constant is read once."""

    def __init__(self, link: Link, address: Address, spec: ProfileSpec) -> None:
        self._address = address
        self._high_first_when = spec.modbus.high_first_when
        self._constant_names = {name for name, source in spec.registers.items() if source.constant}
        self._constants: dict[str, Value] = {}
        self._points = LocatedPoints(link, address, spec)
        self.plain = PlainRegisters(link, address, spec)

    async def read(self, names: Collection[str]) -> dict[str, Value]:
        if (rule := self._high_first_when) is not None:
            self.plain.high_first = bool(rule(await self.plain.read(rule.names)))
        wanted = frozenset(names).difference(self._constants)
        values = await self.plain.read(wanted) | await self._points.read(wanted)
        for name in self._constant_names.intersection(values):
            self._constants[name] = values[name]
        values |= self._constants
        return {name: values.get(name) for name in names}

    async def write(self, values: Mapping[str, float | None]) -> None:
        """Writes neighbours, in one request."""
        numbers = {name: value for name, value in values.items() if value is not None}
        if missing := values.keys() - numbers.keys():
            raise DeviceError(f"{self._address} lacks a value that is needed to write {min(missing)}")
        await self._holder(next(iter(values))).write(numbers)

    def describe(self, name: str) -> str:
        """Names a register for a message, with its place in the device."""
        return self._holder(name).describe(name)

    def why_absent(self, name: str) -> str:
        """Says why the last read gave no value for a name."""
        return self._holder(name).why_absent(name)

    def _holder(self, name: str) -> PlainRegisters | LocatedPoints:
        return self.plain if name in self.plain.specs else self._points
