"""Serves a profile's named values as Modbus registers, in their units, tables, types and word orders."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from vpp_drivers.errors import InputError
from vpp_drivers.modbus.points import standard_point
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import PointSpec, RegisterSpec
from vpp_drivers.simulator.derived.places import TEXT, Ratings, format_of, modbus_sources
from vpp_drivers.simulator.derived.sunspec_map import inner_modules, lay_out_models
from vpp_drivers.simulator.registers import READ_INPUT, Register, RegisterBank
from vpp_drivers.simulator.sunspec import Chain

_COMMON_OFFSET = 2  # of model 1, from the start of a SunSpec map


class Tables(RegisterBank):
    """One unit's holding registers, with its input registers beside them, which may have the same addresses."""

    def __init__(self, on_write: Callable[["Tables", range], None]) -> None:
        super().__init__()
        self.inputs = RegisterBank((READ_INPUT,))
        self._on_write = on_write

    def read(self, function: int, address: int, count: int) -> list[int]:
        read = self.inputs.read if function == READ_INPUT else super().read
        return read(function, address, count)

    def write(self, function: int, address: int, words: Sequence[int]) -> None:
        super().write(function, address, words)
        self._on_write(self, range(address, address + len(words)))

    def get(self, address: int, count: int) -> list[int]:
        """Reads as the owner, who gets an input register where there is no holding register."""
        return super().get(address, count) if address in self else self.inputs.get(address, count)

    def put(self, address: int, words: Sequence[int]) -> None:
        if address in self:
            super().put(address, words)
            self._on_write(self, range(address, address + len(words)))
        else:
            self.inputs.put(address, words)
            self._on_write(self, range(0))


@dataclass(frozen=True)
class Backing:
    """The device behind a map gives the first values and the present readings, and hears which names were written."""

    power_on: Mapping[str, Value]
    writable: Collection[str]
    reading: Callable[[str], Value]
    on_write: Callable[[set[str]], None]


@dataclass(frozen=True)
class _Placed:
    table: RegisterBank
    point: Register
    scale: float


class RegisterMap:
    """Holds the registers of a profile's device, whose own unit is `unit`."""

    def __init__(self, profile: Profile, ratings: Ratings, unit: int, backing: Backing) -> None:
        self.units = {unit: Tables(self._written)}
        self._own = self.units[unit]
        self._profile = profile
        self._ratings = ratings
        self._backing = backing
        self._sources = modbus_sources(profile)
        self._points = {name: source for name, source in self._sources.items() if isinstance(source, PointSpec)}
        self._placed: dict[str, _Placed] = {}

    @property
    def has_sunspec(self) -> bool:
        return bool(self._points)

    def lay_out_sunspec(self, base: int) -> Chain:
        """Lays out the SunSpec points, and returns their chain. It comes before `lay_out_plain`."""
        chain, spec = Chain(self._own, base), self._profile.spec
        chain.common(spec.manufacturer or "vpp", f"Simulated {self._profile.name}"[:32])
        addresses = lay_out_models(chain, self._own, self._points, self._ratings)
        taken: dict[int, str] = {}
        for name, source in self._points.items():
            point = standard_point(*source.choices[0])
            assert point is not None  # the profile was checked
            address = addresses.get(name, base + _COMMON_OFFSET + point.offset)
            if point.type == "sunssf" or taken.setdefault(address, name) != name:
                raise self._overlap(name, "a scale factor" if point.type == "sunssf" else taken[address])
            if format_of(source, self._ratings).kind != TEXT:
                self._place(name, self._own, address)
            elif name in self._backing.writable:
                problem = "it cannot be simulated: the point holds text, and the profile writes a number to it"
                raise InputError(self._profile.place("registers", name), problem, "Correct the point.")
            else:
                chain.text(address, str(self._backing.reading(name)), point.size)
        return chain

    def lay_out_plain(self) -> None:
        """Lays out the registers that the profile gives by address."""
        for name, source in self._sources.items():
            if isinstance(source, RegisterSpec):
                unit = self._own if source.unit is None else self.units.setdefault(source.unit, Tables(self._written))
                table = unit.inputs if source.table == "input" else unit
                for address in range(source.address, source.address + source.size):
                    if address in table:
                        raise self._overlap(name, min(self._names_at(table, [address]), default="the SunSpec map"))
                table.low_first = partial(self._is_low_first, table)
                self._place(name, table, source.address)

    def held(self) -> dict[str, Value]:
        """Returns the writable registers, and the readings that the owner has fixed with `put`."""
        return {name: round(at.point.value * at.scale, 9) for name, at in self._placed.items() if not at.point.source}

    def hold(self, values: Mapping[str, float]) -> None:
        """Changes writable registers from within the device."""
        for name, value in values.items():
            self._placed[name].point.value = value / self._placed[name].scale

    def _place(self, name: str, table: RegisterBank, address: int) -> None:
        source = self._sources[name]
        stored_as = format_of(source, self._ratings)
        if name in self._backing.writable:
            define = table.setting if source.persistent else table.control
            count = float(self._backing.power_on[name] or 0) / stored_as.scale
            point = define(address, stored_as.kind, count, partial(_accepts, source))
        else:
            inner = inner_modules(name, self._points) if name in self._points else []
            point = table.reading(address, stored_as.kind, lambda: self._own_share(name, inner) / stored_as.scale)
        self._placed[name] = _Placed(table, point, stored_as.scale)

    def _own_share(self, name: str, inner: Sequence[str]) -> float:
        reading = self._backing.reading
        return float(reading(name) or 0) - sum(float(reading(other) or 0) for other in inner)

    def _is_low_first(self, table: RegisterBank, address: int) -> bool:
        modbus = self._profile.spec.modbus
        source = next((self._sources[name] for name in self._names_at(table, [address])), None)
        if not isinstance(source, RegisterSpec) or source.size == 1:
            return False
        if source.word_order is None and (rule := modbus.high_first_when) is not None:
            return not rule({name: self._backing.reading(name) for name in rule.names})
        return (source.word_order or modbus.word_order) == "low-first"

    def _names_at(self, table: RegisterBank, addresses: Collection[int]) -> set[str]:
        return {
            name
            for name, at in self._placed.items()
            if at.table is table and any(address in addresses for address in at.point.addresses)
        }

    def _written(self, table: Tables, addresses: range) -> None:
        self._backing.on_write(self._names_at(table, addresses))

    def _overlap(self, name: str, other: str) -> InputError:
        problem = f"it cannot be simulated: it shares its address with {other}"
        return InputError(
            self._profile.place("registers", name), problem, "Correct the address, or use one name for both."
        )


def _accepts(source: RegisterSpec | PointSpec, count: float) -> bool:
    return abs(count) < 1e39 and (isinstance(source, PointSpec) or source.scaled(count) is not None)
