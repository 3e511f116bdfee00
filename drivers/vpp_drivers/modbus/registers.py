"""Reads and writes a Modbus device's values by the names that its profile gives them."""

import math
import struct
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from vpp_drivers.errors import DeviceError
from vpp_drivers.modbus.link import Address, Link, NoSuchRegisterError, UnreachableError
from vpp_drivers.modbus.sunspec import Device, Model, discover
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.schema import PointSpec, ProfileSpec, RegisterSpec

_LAYOUTS = {"u16": ">H", "s16": ">h", "u32": ">I", "s32": ">i", "f32": ">f"}
_USUAL_MARKS = {"u16": 0xFFFF, "s16": 0x8000, "u32": 0xFFFF_FFFF, "s32": 0x8000_0000, "f32": 0xFF7F_FFFF}


def decode(register: RegisterSpec, words: Sequence[int], high_first: bool) -> float | None:
    data = struct.pack(f">{len(words)}H", *(words if high_first else words[::-1]))
    (raw,) = struct.unpack(_LAYOUTS[register.type], data)
    marked = int.from_bytes(data) in (_USUAL_MARKS[register.type], *register.absent) or raw in register.absent
    return None if marked or not math.isfinite(raw) else register.scaled(raw)


def encode(register: RegisterSpec, value: float, high_first: bool) -> list[int]:
    """Raises `struct.error` or OverflowError if the value does not fit."""
    raw = value / register.scale + 0.0  # no negative zero
    data = struct.pack(_LAYOUTS[register.type], raw if register.type == "f32" else round(raw))
    words = list(struct.unpack(f">{register.size}H", data))
    return words if high_first else words[::-1]


class ModbusRegisters:
    """A value at an address that the device lacks is absent."""

    def __init__(self, link: Link, address: Address, spec: ProfileSpec) -> None:
        self._link = link
        self._address = address
        self._spec = spec
        self._high_first = spec.modbus.word_order == "high-first"
        self._plain = {name: s for name, s in spec.registers.items() if isinstance(s, RegisterSpec)}
        self._points = {name: s for name, s in spec.registers.items() if isinstance(s, PointSpec)}
        self._spans = {  # of each plain register: its unit and table, its first address, and the one after its last
            name: ((self._unit(r), r.table), r.address, r.address + r.size) for name, r in self._plain.items()
        }
        self._located: dict[str, tuple[Model, list[str]]] | None = None
        self._constants: dict[str, Value] = {}
        self._lacking: set[str] = set()
        self._refusals: dict[str, str] = {}
        self.words: dict[str, list[int]] = {}  # of each plain register as last read, the one taken for high first

    async def read(self, names: Collection[str]) -> dict[str, Value]:
        if (rule := self._spec.modbus.high_first_when) is not None:
            self._high_first = bool(rule(await self._read_plain(rule.names & self._plain.keys())))
        wanted = set(names) - self._constants.keys()
        values = await self._read_plain(wanted & self._plain.keys()) | await self._read_points(wanted)
        self._constants |= {name: value for name, value in values.items() if self._spec.registers[name].constant}
        values |= self._constants
        return {name: values.get(name) for name in names}

    async def write(self, values: Mapping[str, float | None]) -> None:
        """Neighbours, in one request."""
        numbers = {name: value for name, value in values.items() if value is not None}
        if missing := values.keys() - numbers.keys():
            raise DeviceError(f"{self._address} lacks a value that is needed to write {min(missing)}")
        if (first := self._plain.get(next(iter(values)))) is None:
            await self._write_points(numbers)
            return
        words: list[int] = []
        for name, value in numbers.items():
            try:
                words += encode(self._plain[name], value, self._is_high_first(self._plain[name]))
            except (struct.error, OverflowError):
                raise DeviceError(f"{value:g} does not fit {name} at {self._address}") from None
        single = len(words) == 1 and self._spec.modbus.single_write_function == "6"
        await self._link.write(self._unit(first), first.address, words, single)

    def describe(self, name: str) -> str:
        """Names a register for a message, with its place in the device."""
        if (register := self._plain.get(name)) is None:
            return f"`{name}` (SunSpec {' or '.join(self._points[name].point)})"
        unit = "" if register.unit is None else f" of unit {register.unit}"
        return f"`{name}` ({register.table} register {register.address}{unit})"

    def why_absent(self, name: str) -> str:
        """Says why the last read gave no value for a name."""
        if name in self._refusals:
            return f"{self.describe(name)} was refused with {self._refusals[name]}"
        if name not in self.words:
            return f"{self.describe(name)} is not implemented"
        register, words = self._plain[name], self.words[name]
        unranged = decode(register.model_copy(update={"range": None}), words, high_first=True)
        if unranged is not None:
            return f"{self.describe(name)} holds {unranged:g}, which is outside its range"
        return f"{self.describe(name)} holds 0x{''.join(f'{word:04X}' for word in words)}, which means no value"

    def _unit(self, register: RegisterSpec) -> int:
        return self._address.unit if register.unit is None else register.unit

    def _is_high_first(self, register: RegisterSpec) -> bool:
        return self._high_first if register.word_order is None else register.word_order == "high-first"

    async def _read_plain(self, names: Collection[str]) -> dict[str, Value]:
        """One request for each run of neighbours. A gap is never read, since devices refuse what they lack."""
        runs: list[list[str]] = []
        end = None
        for name in sorted(names, key=self._spans.__getitem__):
            table, first, after = self._spans[name]
            if (table, first) != end or name in self._lacking:
                runs.append([])
            runs[-1].append(name)
            end = None if name in self._lacking else (table, after)
        values: dict[str, Value] = {}
        for run in runs:
            values |= await self._read_run(run)
        return values

    async def _read_run(self, names: Sequence[str]) -> dict[str, Value]:
        registers = [self._plain[name] for name in names]
        first, count = registers[0], sum(register.size for register in registers)
        try:
            words = await self._link.read(self._unit(first), first.address, count, first.table == "input")
        except NoSuchRegisterError as error:
            self._lacking.update(names)
            if len(names) > 1:
                return await self._read_plain(names)
            self._refusals[names[0]] = str(error).rpartition(" with ")[2]
            self.words.pop(names[0], None)
            return {names[0]: None}
        except UnreachableError:
            raise
        except DeviceError as error:
            raise type(error)(f"{error}, for {' and '.join(map(self.describe, names))}") from error
        for name, register in zip(names, registers, strict=True):
            own = words[register.address - first.address :][: register.size]
            self.words[name] = own if self._is_high_first(register) else own[::-1]
            self._refusals.pop(name, None)
        return {name: decode(self._plain[name], self.words[name], high_first=True) for name in names}

    async def _read_points(self, names: Collection[str]) -> dict[str, Value]:
        by_model: dict[Model, dict[str, list[str]]] = defaultdict(dict)
        for name, (model, points) in (await self._locate()).items():
            if name in names or not self._points[name].constant:  # those that are written need their scale factors
                by_model[model][name] = points
        values: dict[str, Value] = {}
        for model, wanted in by_model.items():
            if wanted.keys().isdisjoint(names):
                continue
            texts = {name for name, points in wanted.items() if model.points[points[0]].type == "string"}
            values |= {name: await model.text(wanted.pop(name)[0]) for name in texts}
            read = await model.read(*(point for points in wanted.values() for point in points))
            for name, points in wanted.items():
                known = [value for point in points if (value := read[point]) is not None]
                values[name] = round(sum(known), 6) if known else None
        return values

    async def _write_points(self, values: Mapping[str, float]) -> None:
        located = await self._locate()
        if missing := values.keys() - located.keys():
            raise DeviceError(f"{self._address} does not implement {self._points[min(missing)].point[0]}")
        await located[next(iter(values))][0].write(**{located[name][1][0]: value for name, value in values.items()})

    async def _locate(self) -> dict[str, tuple[Model, list[str]]]:
        """Each name's model and its points there; several modules of model 160 are summed."""
        if self._located is None:
            located = {}
            if self._points:
                device = await discover(self._link, self._address)
                for name, spec in self._points.items():
                    if (found := await _find(device, spec)) is not None:
                        located[name] = found
            self._located = located
        return self._located


async def _find(device: Device, spec: PointSpec) -> tuple[Model, list[str]] | None:
    for model_id, name in spec.choices:
        if (model := device.find(model_id)) is None:
            continue
        if spec.module is None:
            points = [name] if name in model.points else []
        else:
            numbers = [point.partition(".")[2] for point in model.points if point.startswith(f"{name}.")]
            start = spec.module.lower()
            points = [f"{name}.{n}" for n in numbers if (await model.text(f"IDStr.{n}")).lower().startswith(start)]
        if points:
            return model, points
    return None
