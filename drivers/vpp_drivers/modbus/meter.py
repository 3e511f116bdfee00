"""Finds and reads a site's SunSpec meter."""

from collections.abc import Sequence
from dataclasses import dataclass

from vpp_drivers.errors import DeviceError, RefusedError
from vpp_drivers.modbus.link import Address, Link
from vpp_drivers.modbus.sunspec import Model, discover
from vpp_drivers.profiles.schema import Direction

METER_MODELS = (201, 202, 203, 204, 211, 212, 213, 214)


@dataclass(frozen=True)
class Meter:
    model: Model
    positive: Direction

    async def read(self) -> tuple[float, float | None, float | None]:
        """Grid power in kW, positive when importing, and the imported and exported kWh."""
        values = await self.model.read("W", "TotWhImp", "TotWhExp")
        kw, imported_kwh, exported_kwh = (None if value is None else value / 1000 for value in values.values())
        if kw is None:
            raise DeviceError(f"{self.model.device} gives no value for W of model {self.model.id}")
        return kw if self.positive == "import" else 0.0 - kw, imported_kwh, exported_kwh


async def find_meter(link: Link, places: Sequence[Address], positive: Direction | None) -> Meter:
    """The sign is the vendor's choice: without one given, export is positive on SolarEdge and import elsewhere."""
    for address in places:
        try:
            device = await discover(link, address)
        except RefusedError:
            continue
        if (model := device.find(*METER_MODELS)) is not None:
            maker = "" if (common := device.find(1)) is None else await common.text("Mn")
            return Meter(model, positive or ("export" if maker.lower().startswith("solaredge") else "import"))
    raise DeviceError(f"there is no SunSpec meter at {' or '.join(map(str, places))}")
