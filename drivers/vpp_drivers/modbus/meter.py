"""Reads a site's SunSpec meter."""

from dataclasses import dataclass
from typing import Literal

from vpp_drivers.modbus.link import DeviceError
from vpp_drivers.modbus.sunspec import Device, Model
from vpp_drivers.net_load import LONGEST_METER_LAG_S

METER_MODELS = (201, 202, 203, 204, 211, 212, 213, 214)
Direction = Literal["import", "export"]
_UNSEEN_MOVE_KW = 0.2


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


class FreezeWatch:
    """A battery that follows a frozen meter runs away, since it never sees its own effect."""

    def __init__(self) -> None:
        self._grid_kw: float | None = None
        self._battery_kw = 0.0
        self._moved_at: float | None = None
        self._frozen = False

    def check(self, now: float, grid_kw: float, battery_kw: float, forcing: bool) -> None:
        """Raises an error from when the meter has missed a forced move, until its value changes."""
        if grid_kw != self._grid_kw or not (forcing or self._frozen):
            self._grid_kw, self._battery_kw, self._moved_at, self._frozen = grid_kw, battery_kw, None, False
        elif self._moved_at is not None:
            self._frozen |= now - self._moved_at > LONGEST_METER_LAG_S
        elif abs(battery_kw - self._battery_kw) > _UNSEEN_MOVE_KW:
            self._moved_at = now
        if self._frozen:
            raise DeviceError(f"the meter is frozen: it stayed at {grid_kw:g} kW while the battery's power changed")
