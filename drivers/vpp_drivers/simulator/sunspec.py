"""Lays a SunSpec chain out in a unit's registers, with the models that several families share."""

from collections.abc import Mapping

from vpp_drivers.simulator.registers import F32, S16, U16, U32, RegisterBank, Source
from vpp_drivers.simulator.response import MeterSensor

BASES = (40000, 0, 50000)
METER_UNIT = 200
HERTZ = 50
_NOT_IMPLEMENTED = _END = 0xFFFF
_RUNNING = 4


class Chain:
    """Each method that appends a model gives the address of its ID register, from which offsets count."""

    def __init__(self, registers: RegisterBank, base: int) -> None:
        self._registers = registers
        self._end = base + 2
        self.text(base, "SunS", 2)

    def model(self, number: int, length: int) -> int:
        start, self._end = self._end, self._end + 2 + length
        for address, word in enumerate([number, length, *[_NOT_IMPLEMENTED] * length, _END, 0], start):
            self._registers.constant(address, U16, word)
        return start

    def text(self, address: int, text: str, size: int) -> None:
        data = text.encode().ljust(2 * size, b"\0")
        for index in range(size):
            self._registers.constant(address + index, U16, int.from_bytes(data[2 * index : 2 * index + 2]))

    def scaled(self, kind: str, sources: Mapping[int, Source], scale_address: int, finest: int = -2) -> None:
        """Points whose scale factor changes live, to the smallest that fits them all, as on real inverters."""

        def exponent() -> int:
            return _exponent(max([abs(source()) for source in sources.values()]), finest)

        def raw(source: Source) -> Source:
            return lambda: source() / 10.0 ** exponent()

        self._registers.reading(scale_address, S16, exponent)
        for address, source in sources.items():
            self._registers.reading(address, kind, raw(source))

    def fixed(self, values: Mapping[int, float], scale_address: int, finest: int = 0, kind: str = U16) -> None:
        """Points that never change, with the smallest scale factor that fits them all."""
        power = _exponent(max(map(abs, values.values())), finest)
        self._registers.constant(scale_address, S16, power)
        for address, value in values.items():
            self._registers.constant(address, kind, value / 10.0**power)

    def common(self, manufacturer: str, product: str, length: int = 65) -> int:
        start = self.model(1, length)
        for offset, text, size in ((2, manufacturer, 16), (18, product, 16), (34, "", 8), (42, "1.0", 8)):
            self.text(start + offset, text, size)
        self.text(start + 50, "simulated", 16)
        return start

    def inverter(self, power_w: Source, floats: bool = False) -> int:
        """Model 103, or 113 with floats."""
        registers = self._registers
        if floats:
            start = self.model(113, 60)
            registers.reading(start + 22, F32, power_w)
            registers.constant(start + 24, F32, HERTZ)
            registers.reading(start + 38, F32, power_w)
            registers.constant(start + 48, U16, _RUNNING)
            return start
        start = self.model(103, 50)
        self.scaled(S16, {start + 14: power_w}, start + 15)
        self.fixed({start + 16: HERTZ}, start + 17, finest=-2)
        registers.constant(start + 24, U32, 0)  # an accumulator's "not implemented"
        self.scaled(S16, {start + 31: power_w}, start + 32)
        registers.constant(start + 38, U16, _RUNNING)
        return start

    def meter(self, meter: MeterSensor, import_sign: int, floats: bool = False) -> int:
        """Model 203, or 213 with floats."""
        registers = self._registers
        if floats:
            start, counter, exported, imported = self.model(213, 124), F32, 60, 68
            registers.constant(start + 26, F32, HERTZ)
            registers.reading(start + 28, F32, lambda: import_sign * meter.grid_w)
        else:
            start, counter, exported, imported = self.model(203, 105), U32, 38, 46
            self.fixed({start + 16: HERTZ}, start + 17, finest=-2, kind=S16)
            phases = dict.fromkeys(range(start + 19, start + 22), lambda: import_sign * meter.grid_w / 3)
            self.scaled(S16, {start + 18: lambda: import_sign * meter.grid_w, **phases}, start + 22)
            registers.constant(start + 54, S16, 0)
        registers.reading(start + exported, counter, lambda: 1000 * meter.exported_kwh)
        registers.reading(start + imported, counter, lambda: 1000 * meter.imported_kwh)
        return start


def _exponent(largest: float, finest: int) -> int:
    power = finest
    while largest > 32_000 * 10.0**power and power < 10:
        power += 1
    return power


def meter_registers(meter: MeterSensor, import_sign: int, base: int, manufacturer: str, floats: bool) -> RegisterBank:
    """A meter that is a unit of its own."""
    registers = RegisterBank()
    chain = Chain(registers, base)
    chain.common(manufacturer, "Simulated meter")
    chain.meter(meter, import_sign, floats)
    return registers
