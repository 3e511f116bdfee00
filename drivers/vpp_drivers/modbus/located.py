"""Reads and writes the SunSpec points that a profile names, wherever a device's chain of models has them."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from vpp_drivers.errors import DeviceError
from vpp_drivers.modbus.link import Address, Link
from vpp_drivers.modbus.sunspec import Device, Model, discover
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.schema import PointSpec, ProfileSpec

_Location = tuple[Model, list[str]]  # a name's model and its points there; several modules of model 160 are summed


class _ModelRead(NamedTuple):
    """What is read of one model, by the profile's names."""

    model: Model
    texts: dict[str, str]
    sums: dict[str, list[str]]
    points: list[str]  # all those of the sums


class LocatedPoints:
    """It walks the device's chain once, when it is first used."""

    def __init__(self, link: Link, address: Address, spec: ProfileSpec) -> None:
        self._link = link
        self._address = address
        self._specs = {name: source for name, source in spec.registers.items() if isinstance(source, PointSpec)}
        self._locations: dict[str, _Location] | None = None if self._specs else {}
        self._reads: dict[frozenset[str], list[_ModelRead]] = {}  # every cycle asks for the same names

    async def read(self, names: frozenset[str]) -> dict[str, Value]:
        """Returns the values of those of the names that the device has, and of the others in the same models."""
        if names not in self._reads:
            self._reads[names] = self._find_reads(names, await self._locate())
        values: dict[str, Value] = {}
        for model, texts, sums, points in self._reads[names]:
            for name, point in texts.items():
                values[name] = await model.text(point)
            read = await model.read(*points)
            for name, terms in sums.items():
                known = [value for point in terms if (value := read[point]) is not None]
                values[name] = round(sum(known), 6) if known else None
        return values

    async def write(self, values: Mapping[str, float]) -> None:
        """Writes neighbours, in one request."""
        locations = await self._locate()
        if missing := values.keys() - locations.keys():
            raise DeviceError(f"{self._address} does not implement {self._specs[min(missing)].point[0]}")
        model, _ = locations[next(iter(values))]
        await model.write(**{locations[name][1][0]: value for name, value in values.items()})

    def describe(self, name: str) -> str:
        return f"`{name}` (SunSpec {' or '.join(self._specs[name].point)})"

    def why_absent(self, name: str) -> str:
        return f"{self.describe(name)} is not implemented"

    def _find_reads(self, names: Collection[str], locations: Mapping[str, _Location]) -> list[_ModelRead]:
        by_model: dict[Model, dict[str, list[str]]] = defaultdict(dict)
        for name, (model, points) in locations.items():
            if name in names or not self._specs[name].constant:  # those that are written need their scale factors
                by_model[model][name] = points
        reads = []
        for model, wanted in by_model.items():
            if not wanted.keys().isdisjoint(names):
                texts = {name: points[0] for name, points in wanted.items() if model.points[points[0]].type == "string"}
                sums = {name: points for name, points in wanted.items() if name not in texts}
                reads.append(_ModelRead(model, texts, sums, [point for points in sums.values() for point in points]))
        return reads

    async def _locate(self) -> dict[str, _Location]:
        if self._locations is None:
            device = await discover(self._link, self._address)
            found = {name: await _find(device, spec) for name, spec in self._specs.items()}
            self._locations = {name: location for name, location in found.items() if location is not None}
        return self._locations


async def _find(device: Device, spec: PointSpec) -> _Location | None:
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
