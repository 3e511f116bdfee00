"""Reads and writes the registers that a profile gives by their addresses."""

import math
import struct
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from vpp_drivers.errors import DeviceError
from vpp_drivers.modbus.link import Address, Link, NoSuchRegisterError, UnreachableError
from vpp_drivers.modbus.points import as_bytes
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.schema import ProfileSpec, RegisterSpec

_LAYOUTS = {"u16": ">H", "s16": ">h", "u32": ">I", "s32": ">i", "f32": ">f"}
_USUAL_MARKS = {"u16": 0xFFFF, "s16": 0x8000, "u32": 0xFFFF_FFFF, "s32": 0x8000_0000, "f32": 0xFF7F_FFFF}


def decode(register: RegisterSpec, words: Sequence[int], high_first: bool) -> float | None:
    data = as_bytes(words if high_first else words[::-1])
    (raw,) = struct.unpack(_LAYOUTS[register.type], data)
    marked = int.from_bytes(data) in (_USUAL_MARKS[register.type], *register.absent) or raw in register.absent
    return None if marked or not math.isfinite(raw) else register.scaled(raw)


def encode(register: RegisterSpec, value: float, high_first: bool) -> list[int]:
    """Raises `struct.error` or OverflowError if the value does not fit."""
    raw = value / register.scale + 0.0  # no negative zero
    data = struct.pack(_LAYOUTS[register.type], raw if register.type == "f32" else round(raw))
    words = list(struct.unpack(f">{register.size}H", data))
    return words if high_first else words[::-1]


class _Run(NamedTuple):
    """Registers that are neighbours, and so are read in one request."""

    unit: int
    table: str
    address: int
    size: int
    places: dict[str, slice]  # of each register in the reply


class PlainRegisters:
    """A value at an address that the device lacks is absent."""

    def __init__(self, link: Link, address: Address, spec: ProfileSpec) -> None:
        self._link = link
        self._address = address
        self._writes_singly = spec.modbus.single_write_function == "6"
        self._lacking: set[str] = set()
        self._refusals: dict[str, str] = {}
        self._runs: dict[frozenset[str], list[_Run]] = {}  # every cycle asks for the same names
        self.specs = {name: source for name, source in spec.registers.items() if isinstance(source, RegisterSpec)}
        self.high_first = spec.modbus.word_order == "high-first"  # of the registers that have no order of their own
        self.words: dict[str, list[int]] = {}  # of each register as last read, the one taken for high first

    async def read(self, names: frozenset[str]) -> dict[str, Value]:
        """Returns the values of those of the names that are plain registers."""
        if names not in self._runs:
            self._runs[names] = self._find_runs(names & self.specs.keys())
        values: dict[str, Value] = {}
        for run in self._runs[names]:
            values |= await self._read_run(run)
        return values

    async def write(self, values: Mapping[str, float]) -> None:
        """Writes neighbours, in one request."""
        words: list[int] = []
        for name, value in values.items():
            try:
                words += encode(self.specs[name], value, self._is_high_first(self.specs[name]))
            except (struct.error, OverflowError):
                raise DeviceError(f"{value:g} does not fit {name} at {self._address}") from None
        unit, _, address = self._place(next(iter(values)))
        single = self._writes_singly and len(words) == 1
        await self._link.write(unit, address, words, single)

    def describe(self, name: str) -> str:
        register = self.specs[name]
        unit = "" if register.unit is None else f" of unit {register.unit}"
        return f"`{name}` ({register.table} register {register.address}{unit})"

    def why_absent(self, name: str) -> str:
        if name in self._refusals:
            return f"{self.describe(name)} was refused with {self._refusals[name]}"
        if name not in self.words:
            return f"{self.describe(name)} is not implemented"
        register, words = self.specs[name], self.words[name]
        unranged = decode(register.model_copy(update={"range": None}), words, high_first=True)
        if unranged is not None:
            return f"{self.describe(name)} holds {unranged:g}, which is outside its range"
        return f"{self.describe(name)} holds 0x{''.join(f'{word:04X}' for word in words)}, which means no value"

    def _place(self, name: str) -> tuple[int, str, int]:
        """Returns a register's unit, table and address."""
        register = self.specs[name]
        return self._address.unit if register.unit is None else register.unit, register.table, register.address

    def _is_high_first(self, register: RegisterSpec) -> bool:
        return self.high_first if register.word_order is None else register.word_order == "high-first"

    def _find_runs(self, names: Collection[str]) -> list[_Run]:
        """A gap is never read, since devices refuse what they lack."""
        runs: list[_Run] = []
        follower = None  # the place of a register that could join the last run
        for name in sorted(names, key=self._place):
            unit, table, address = self._place(name)
            joins = (unit, table, address) == follower and name not in self._lacking
            run = runs.pop() if joins else _Run(unit, table, address, 0, {})
            size = run.size + self.specs[name].size
            runs.append(run._replace(size=size, places=run.places | {name: slice(run.size, size)}))
            follower = None if name in self._lacking else (unit, table, run.address + size)
        return runs

    async def _read_run(self, run: _Run) -> dict[str, Value]:
        try:
            words = await self._link.read(run.unit, run.address, run.size, run.table == "input")
        except NoSuchRegisterError as error:
            return await self._read_apart(frozenset(run.places), error)
        except UnreachableError:
            raise
        except DeviceError as error:
            raise type(error)(f"{error}, for {' and '.join(map(self.describe, run.places))}") from error
        values: dict[str, Value] = {}
        for name, place in run.places.items():
            register = self.specs[name]
            self.words[name] = words[place] if self._is_high_first(register) else words[place][::-1]
            self._refusals.pop(name, None)
            values[name] = decode(register, self.words[name], high_first=True)
        return values

    async def _read_apart(self, names: frozenset[str], refusal: NoSuchRegisterError) -> dict[str, Value]:
        """The device lacks some register of a run, so from now on each has a request of its own."""
        if not names <= self._lacking:
            self._lacking |= names
            self._runs = {}
        if len(names) > 1:
            return await self.read(names)
        (name,) = names
        self._refusals[name] = str(refusal).rpartition(" with ")[2]
        self.words.pop(name, None)
        return {name: None}
