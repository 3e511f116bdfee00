"""Says where each of a profile's values lies in a simulated device, and how it is stored there."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from vpp_drivers.errors import InputError
from vpp_drivers.modbus.points import SunSpecPoint, model_points, standard_point
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import PointSpec, RegisterSpec
from vpp_drivers.simulator.derived.slot import Slot
from vpp_drivers.simulator.registers import F32, S16, S32, U16, U32, U64

TEXT = "text"
_PLAIN_KINDS = {"u16": U16, "s16": S16, "u32": U32, "s32": S32, "f32": F32}
_SUNSPEC_KINDS = {"int16": S16, "sunssf": S16, "int32": S32, "float32": F32, "string": TEXT}
# Without the counts that mean "absent".
_COUNTS = {
    U16: (0, 2**16 - 2),
    S16: (1 - 2**15, 2**15 - 1),
    U32: (0, 2**32 - 2),
    S32: (1 - 2**31, 2**31 - 1),
    U64: (0, 2**53),
    F32: (-1e38, 1e38),
}
_LARGE_UNITS = ("w", "va", "var", "wh")
_HEADROOM = 4  # times the battery's rating, for PV and the home's load


class Ratings(NamedTuple):
    """The size of the simulated battery."""

    charge_w: float
    discharge_w: float
    capacity_wh: float

    @property
    def largest_w(self) -> float:
        return max(self.charge_w, self.discharge_w)


@dataclass(frozen=True)
class Format:
    """A register's kind, as `struct` spells it, and what one count stands for."""

    kind: str
    scale: float = 1.0


def format_of(source: RegisterSpec | PointSpec, ratings: Ratings) -> Format:
    """Of a list of SunSpec points, the simulated device has the first."""
    if isinstance(source, RegisterSpec):
        return Format(_PLAIN_KINDS[source.type], source.scale)
    model, name = source.choices[0]
    point = standard_point(model, name)
    assert point is not None  # the profile was checked
    return Format(kind_of(point), 1.0 if point.scale is None else 10.0 ** exponent_of(model, point.scale, ratings))


def kind_of(point: SunSpecPoint) -> str:
    """Returns the kind of a SunSpec point."""
    return _SUNSPEC_KINDS.get(point.type) or {1: U16, 2: U32}.get(point.size, U64)


def exponent_of(model: int, scale_name: str, ratings: Ratings) -> int:
    """Returns a fixed SunSpec scale factor: the finest at which the points that share it hold their usual values."""
    points = [point for point in model_points(model, 1000).values() if point.scale == scale_name]
    units = {point.units.lower() for point in points}
    if units.isdisjoint(_LARGE_UNITS):
        return -1 if units & {"a", "v", "ah"} else -2
    if all(point.size > 1 for point in points):
        return 0
    largest = ratings.capacity_wh if "wh" in units else _HEADROOM * ratings.largest_w
    return max(math.ceil(math.log10(max(largest, 1) / _COUNTS[S16][1])), 0)


def modbus_sources(profile: Profile) -> dict[str, RegisterSpec | PointSpec]:
    """Returns the profile's registers. Raises InputError for a profile of MQTT topics."""
    if profile.transport != "modbus":
        problem = "it cannot be simulated: a device is derived only from a profile of Modbus registers"
        mend = (
            "If its topics are a Victron GX's, add `family: victron-gx`. Otherwise test it on a simulator of its own."
        )
        raise InputError(profile.place("mqtt"), problem, mend)
    return {name: each for name, each in profile.spec.registers.items() if isinstance(each, RegisterSpec | PointSpec)}


def slots_of(profile: Profile, ratings: Ratings) -> dict[str, Slot]:
    """Returns the values that each register can hold."""
    return {name: _slot(source, format_of(source, ratings)) for name, source in modbus_sources(profile).items()}


def blank_values(profile: Profile, slots: Mapping[str, Slot]) -> dict[str, Value]:
    """Returns what each register holds if nothing needs it: zero or the nearest to it, or as text the maker's name."""
    values: dict[str, Value] = {}
    for name, source in modbus_sources(profile).items():
        slot = slots[name]
        values[name] = slot.nearest(0 if slot.nearest(0) not in slot.marks else slot.step)
        if format_of(source, Ratings(1, 1, 1)).kind == TEXT:
            values[name] = profile.spec.manufacturer or "vpp"
    return values


def _slot(source: RegisterSpec | PointSpec, stored_as: Format) -> Slot:
    if stored_as.kind == TEXT:
        return Slot()
    lowest, highest = sorted(count * stored_as.scale for count in _COUNTS[stored_as.kind])
    step = 0.0 if stored_as.kind == F32 else abs(stored_as.scale)
    if isinstance(source, PointSpec):
        return Slot(lowest, highest, step)
    if source.range is not None:
        lowest, highest = max(lowest, source.range[0]), min(highest, source.range[1])
    return Slot(lowest, highest, step, tuple(mark * source.scale for mark in source.absent))
