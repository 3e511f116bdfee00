"""Walks a device's chain of SunSpec models, and reads and writes their points by name."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from vpp_drivers.errors import DeviceError, RefusedError
from vpp_drivers.modbus.link import Address, Link, NoSuchRegisterError
from vpp_drivers.modbus.points import SunSpecPoint, as_bytes, decode_text, model_points

_BASES = (40000, 0, 50000)
_MARKER = [0x5375, 0x6E53]  # "SunS"
_END = 0xFFFF
_MOST_MODELS = 200
_NAMEPLATE = {"manufacturer": "Mn", "model": "Md", "firmware": "Vr", "serial_number": "SN"}


class Model:
    """One model of one device."""

    def __init__(self, link: Link, device: Address, model_id: int, address: int, length: int) -> None:
        self.id = model_id
        self.device = device
        self._link = link
        self._address = address
        self._length = length
        self._factors: dict[str | None, float | None] = {None: 1.0}  # by the name of the scale factor, as last read

    @cached_property
    def points(self) -> Mapping[str, SunSpecPoint]:
        return model_points(self.id, self._length)

    async def read(self, *names: str) -> dict[str, float | None]:
        """Scaled values, None where not implemented.

        Values and their scale factors come in one request, because some devices change the factors as they run.
        """
        wanted, scales, first, end = _span(self.id, self._length, names)
        data = as_bytes(await self._link.read(self.device.unit, self._address + first, end - first))
        for name, point in scales.items():
            exponent = point.decode(data, first)
            self._factors[name] = None if exponent is None or abs(exponent) > 10 else 10.0**exponent
        values: dict[str, float | None] = dict.fromkeys(names)
        for name, point in wanted.items():
            raw, factor = point.decode(data, first), self._factors.get(point.scale)
            if raw is not None and factor is not None:
                values[name] = raw * factor
        return values

    async def text(self, name: str) -> str:
        if (point := self.points.get(name)) is None:
            return ""
        return decode_text(await self._link.read(self.device.unit, self._address + point.offset, point.size))

    async def write(self, **values: float) -> None:
        """Write neighbouring points in one request, scaled by the factors last read."""
        points = self.points
        words: list[int] = []
        for name, value in values.items():
            if name not in points or (factor := self._factors.get(points[name].scale)) is None:
                raise DeviceError(f"{self.device} does not implement {name} of model {self.id}")
            try:
                words += points[name].encode(value / factor)
            except struct.error:
                raise DeviceError(f"{value:g} does not fit {name} of model {self.id} at {self.device}") from None
        await self._link.write(self.device.unit, self._address + points[next(iter(values))].offset, words)


@lru_cache(maxsize=1024)
def _span(
    model_id: int, length: int, names: tuple[str, ...]
) -> tuple[dict[str, SunSpecPoint], dict[str, SunSpecPoint], int, int]:
    """Returns those of the points that the model has, their scale factors, and the offsets that hold them all."""
    points = model_points(model_id, length)
    wanted = {name: points[name] for name in names if name in points}
    scales = {point.scale: points[point.scale] for point in wanted.values() if point.scale and point.scale in points}
    needed = [*wanted.values(), *scales.values()]
    first = min((point.offset for point in needed), default=0)
    return wanted, scales, first, max((point.offset + point.size for point in needed), default=0)


@dataclass(frozen=True)
class Device:
    address: Address
    models: tuple[Model, ...]

    def find(self, *model_ids: int) -> Model | None:
        """The first of these models that the device has."""
        return next((model for wanted in model_ids for model in self.models if model.id == wanted), None)

    async def nameplate(self) -> dict[str, str]:
        """Returns those of the manufacturer, model, firmware and serial number that the common model gives."""
        if (common := self.find(1)) is None:
            return {}
        return {key: text for key, point in _NAMEPLATE.items() if (text := await common.text(point))}


async def discover(link: Link, device: Address) -> Device:
    address = await _find_base(link, device) + len(_MARKER)
    models: list[Model] = []
    while len(models) < _MOST_MODELS:
        try:
            model_id, length = await link.read(device.unit, address, 2)
        except NoSuchRegisterError:
            break  # some devices end their map without the end marker
        if model_id in (_END, 0):
            break
        models.append(Model(link, device, model_id, address, length))
        address += 2 + length
    return Device(device, tuple(models))


async def _find_base(link: Link, device: Address) -> int:
    for base in _BASES:
        try:
            if await link.read(device.unit, base, len(_MARKER)) == _MARKER:
                return base
        except NoSuchRegisterError:
            continue
    raise RefusedError(f"{device} has no SunSpec map at 40000, 0 or 50000; check the unit, and that SunSpec is enabled")
