"""Says which of a profile's readings are impossible for a home, and what in the profile may be the cause."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from vpp_drivers.modbus.plain import decode
from vpp_drivers.modbus.registers import ModbusRegisters
from vpp_drivers.profiles.formula import Formula, Value
from vpp_drivers.profiles.schema import ProfileSpec, RegisterSpec

# Swapping the words of 8 W gives 524 kW, and a scale that is 1000 times too large turns 500 W into 500 kW.
_MOST_KW = 500.0
_LEAST_KWH, _MOST_KWH = 0.1, 5000.0
_MOST_C_RATE = 10.0
_TINY = 1e-20  # a round float whose words are swapped comes out smaller than this, and no measurement does


@dataclass(frozen=True)
class _Quantity:
    """A reading is possible at zero and from `least` to `most`. One `unit` is `per` of what the formula gives."""

    label: str
    formula: Formula | None
    least: float
    most: float
    unit: str
    per: float = 1000.0

    def value(self, values: Mapping[str, Value]) -> float | None:
        number = None if self.formula is None else self.formula.number(values)
        return None if number is None else number / self.per

    def is_possible(self, values: Mapping[str, Value]) -> bool:
        value = self.value(values)
        return not value or self.least <= round(value, 3) <= self.most


def nonsense(spec: ProfileSpec, values: Mapping[str, Value], registers: ModbusRegisters) -> list[str]:
    """Returns a sentence for each impossible reading among the `values`, which `registers` has just read."""
    swapped = {**values, **_with_words_swapped(spec, registers)}
    sentences = []
    for quantity in _quantities(spec, values):
        names = [name for name in spec.registers if quantity.formula and name in quantity.formula.names]
        value, other = quantity.value(values), quantity.value(swapped)
        if value is None or (quantity.is_possible(values) and not any(_is_tiny(spec, registers, n) for n in names)):
            continue
        advice = "check the address, type, scale and word order"
        if other is not None and other != value and quantity.is_possible(swapped):
            advice = f"check the word order, since the other one gives {other:g} {quantity.unit}"
        sources = " and ".join(registers.describe(name) for name in names)
        sentences.append(f"{quantity.label} of {value:g} {quantity.unit} from {sources} cannot be right; {advice}")
    return sentences


def _quantities(spec: ProfileSpec, values: Mapping[str, Value]) -> Iterator[_Quantity]:
    read = spec.read
    capacity = _Quantity("a capacity", read.capacity_wh, _LEAST_KWH, _MOST_KWH, "kWh")
    most_battery_kw = _MOST_KW
    if (capacity_kwh := capacity.value(values)) and capacity.is_possible(values):
        most_battery_kw = min(_MOST_C_RATE * capacity_kwh + 5, _MOST_KW)
    yield _Quantity("a state of charge", read.soc_percent, 0, 100, "%", per=1)
    yield _Quantity("a battery power", read.battery_w, -most_battery_kw, most_battery_kw, "kW")
    yield capacity
    for label, formula in (
        ("a grid power", spec.meter.watts),
        ("a PV power", read.pv_w),
        ("an AC power", read.ac_w),
        ("a charge limit", read.max_charge_w),
        ("a discharge limit", read.max_discharge_w),
    ):
        yield _Quantity(label, formula, -_MOST_KW, _MOST_KW, "kW")


def _with_words_swapped(spec: ProfileSpec, registers: ModbusRegisters) -> dict[str, Value]:
    return {
        name: decode(source, registers.plain.words[name], high_first=False)
        for name, source in spec.registers.items()
        if isinstance(source, RegisterSpec) and name in registers.plain.words
    }


def _is_tiny(spec: ProfileSpec, registers: ModbusRegisters, name: str) -> bool:
    source = spec.registers[name]
    if not isinstance(source, RegisterSpec) or source.type != "f32" or name not in registers.plain.words:
        return False
    (raw,) = struct.unpack(">f", struct.pack(">2H", *registers.plain.words[name]))
    return 0 < abs(raw) < _TINY
