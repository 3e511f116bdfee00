"""Reads a site's SunSpec meter."""

from dataclasses import dataclass
from typing import Literal

from vpp_drivers.modbus.sunspec import Device, Model

METER_MODELS = (201, 202, 203, 204, 211, 212, 213, 214)
Direction = Literal["import", "export"]


@dataclass(frozen=True)
class Meter:
    model: Model
    positive: Direction

    @classmethod
    async def of(cls, device: Device, positive: Direction | None) -> "Meter":
        """The sign is the vendor's choice: without one given, export is positive on SolarEdge and import elsewhere."""
        if positive is None:
            maker = await device.need(1).text("Mn")
            positive = "export" if maker.lower().startswith("solaredge") else "import"
        return cls(device.need(*METER_MODELS), positive)

    async def read(self) -> tuple[float, float | None, float | None]:
        """Grid power in kW, positive when importing, and the imported and exported kWh."""
        values = await self.model.read("W", "TotWhImp", "TotWhExp")
        grid_kw = self.model.require(values, "W") / (1000 if self.positive == "import" else -1000)
        imported_kwh, exported_kwh = (
            None if (wh := values[n]) is None else wh / 1000 for n in ("TotWhImp", "TotWhExp")
        )
        return grid_kw, imported_kwh, exported_kwh
